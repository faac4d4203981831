import base64
import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from surrogate import write_report
from surrogate.optimization.sweeps.table import read_sweep, sweep_table

MAP = 'alt="price against feed (kg/s)"'


def swept(feed, price, *, limit=np.inf, objective=True, cap="cap", **more):
    """A sweep whose objective is 2 feed + price, and which is infeasible beyond a limit."""
    is_solved = feed + price / 4 <= limit
    blank = np.where(is_solved, 0, np.nan)
    binding = np.where(feed > 0.5, cap, np.where(price > 0.6, "purity", ""))
    columns = {
        "feed": feed,
        "price": price,
        "status": np.where(is_solved, "optimal", "infeasible"),
        "objective": 2 * feed + price + (blank if objective else np.nan),
        "flow": np.minimum(feed, 0.5) + blank,
        "valve": 1 + 1e-10 * price + blank,
        "energy": price**2 + blank,
        "binding": np.where(is_solved & objective, binding, ""),
        **more,
        "message": np.where(is_solved, "", "Too much feed."),
    }
    return sweep_table({}, columns, {"feed": "kg/s", "energy": "kW"}, ["energy"])


def sample(count):
    return np.random.default_rng(0).random((2, count))


def grid(levels):
    return np.reshape(np.meshgrid(*[np.linspace(0, 1, levels)] * 2), (2, -1))


def report(folder, table):
    page = write_report(folder, table).read_text(encoding="utf-8")
    data = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    return page[page.index("<body") : page.rindex("<script")], data


def images(page):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)" (alt="[^"]*")', page)
    return {alt: base64.b64decode(source).decode() for source, alt in found}


def test_outputs_are_told_from_decisions_while_the_attrs_last():
    table = swept(*sample(3))
    assert (read_sweep(table).decisions, read_sweep(table).outputs) == (
        ["flow", "valve"],
        ["energy"],
    )
    assert read_sweep(dict(table)).decisions == ["flow", "valve", "energy"]


def test_a_sample_has_its_spread_and_the_causes(tmp_path):
    page, data = report(tmp_path, swept(*sample(2000)))
    spread = data["sweep"]["spread"]
    assert list(spread) == ["objective", "energy", "flow", "valve"]
    assert spread["objective"]["percentiles"]["50"] == pytest.approx(1.5, abs=0.05)
    assert spread["objective"]["standard_deviation"] == pytest.approx((5 / 12) ** 0.5, rel=0.03)
    for name, indices in {"objective": (0.8, 0.2), "energy": (0, 1), "flow": (1, 0)}.items():
        found = spread[name]["first_order_indices"]
        assert (found["feed"], found["price"]) == pytest.approx(indices, abs=0.03)
    assert "first_order_indices" not in spread["valve"]  # a solver's noise has no cause
    assert 'alt="rows against energy (kW)"' in page and "rows against valve" not in page
    assert "Margin" in page and "correlated" not in page and "solved rows only" not in page
    assert "regime 1: cap" in images(page)[MAP]


def test_a_grid_is_mapped_with_its_infeasible_rows(tmp_path):
    table = swept(*grid(11), limit=0.91, cap="<b>$x$")
    page, data = report(tmp_path, table)
    picture, sweep = images(page)[MAP], data["sweep"]
    assert "Each cell is one scenario" in page and "<b>$x$" not in page
    assert "no optimum" in picture and "&lt;b&gt;$x$" in picture
    for number, status, binding in zip(sweep["regime_of_row"], table["status"], table["binding"]):
        assert (number is None) == (status == "infeasible")
        assert number is None or "".join(sweep["regimes"][number - 1]["active"]) == binding
    causes = sweep["failure_causes"]["first_order_indices"]
    assert causes["feed"] > 5 * causes["price"] > 0
    assert "solved rows only" in page and "Margin" not in page


def test_few_rows_get_no_indices_and_correlated_rows_a_caveat(tmp_path):
    page, data = report(tmp_path, swept(*sample(12)))
    assert "12 solved rows are too few" in page
    assert "first_order_indices" not in data["sweep"]["spread"]["objective"]
    feed, noise = sample(100)
    assert "are correlated" in report(tmp_path, swept(feed, feed + noise / 2))[0]


def test_a_path_has_neither_map_nor_spread(tmp_path):
    feed = np.linspace(0, 1, 40)
    page, data = report(tmp_path, swept(feed, 1 - feed, limit=0.9))
    assert MAP not in page and "spread" not in data["sweep"] and "Begins" in page


@pytest.mark.parametrize("through_csv", [False, True])
def test_a_simulation_speaks_of_no_optimum(tmp_path, through_csv):
    table = swept(*sample(50), limit=0.9, objective=False)
    if through_csv:
        table = pd.read_csv(io.StringIO(pd.DataFrame(table).to_csv(index=False)))
    page, data = report(tmp_path, table)
    solved = (table["status"] == "optimal").sum()
    assert data["findings"][0]["text"] == f"{solved} of 50 scenarios were simulated."
    assert set(data["sweep"]["spread"]) == {"energy", "flow", "valve"}
    text = re.sub('src="[^"]*"', "", page) + "".join(
        word for svg in images(page).values() for word in re.findall(">([^<]*)</text>", svg)
    )
    assert "no solution" in text and not re.search("optim|objective", text)


def test_several_local_optima_are_mentioned(tmp_path):
    for counts, is_mentioned in (([1, 3, 2], True), ([1, 1, 1], False)):
        page, _ = report(tmp_path, swept(*sample(3), **{"local optima": np.array(counts)}))
        assert ("local optima were found in 2 of them, up to 3" in page) == is_mentioned
        assert ("local optima" in page) == is_mentioned


def test_a_large_sweep_with_many_regimes_makes_a_small_page(tmp_path):
    table = swept(*sample(20_000), limit=0.9)
    table["binding"] = np.array([f"limit {k % 500}" for k in range(20_000)])
    table["status"][::3] = np.where(table["status"][::3] == "optimal", "doubtful", "infeasible")
    page, data = report(tmp_path, table)
    assert len(page) < 1_500_000 and len(data["sweep"]["regimes"]) == 500
    assert "rarer regimes" in images(page)[MAP]
