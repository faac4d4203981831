"""Tests of the page in headless Chromium, with `predict` as the reference for its script."""

import os
import re
import shutil
import warnings

import casadi as ca
import numpy as np
import pytest
from conftest import DATA, parabola, quiet

from flowsheets import williams_otto
from surrogate import (
    Flowsheet,
    InputError,
    Submodel,
    SurrogateWarning,
    build,
    fit_table,
    generate,
    load,
    write_report,
)
from surrogate.engines.layout import Limit, Variable, box
from surrogate.fitting import Surrogate
from surrogate.fitting.export.surrogate_file import Output
from surrogate.fitting.piecewise.feasibility_boundary import FeasibilityBoundary, FeasibleRegion
from surrogate.fitting.piecewise.pieces import Guard, Piece, Pieces
from surrogate.fitting.regression.kernel_sum import KernelSum
from surrogate.fitting.regression.mixture import Mixture, Part
from surrogate.fitting.regression.polynomial import Polynomial, total_degree
from surrogate.fitting.surrogate import function_of

ANSWERS = """points => {
    const stored = document.querySelector(".explorer script").textContent;
    const surrogate = new StoredSurrogate(JSON.parse(stored));
    return points.map((x) => surrogate.evaluate(x));
}"""
UNFOLD = "document.querySelectorAll('details').forEach((fold) => (fold.open = true))"
HOSTILE = "</script><img src=x onerror=alert(1)>\"'&<!--"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    paths = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (path := next(paths, None)) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser, tmp_path):
    """Open the report on some results. The page must load nothing and raise nothing."""
    incidents = []

    def opened(*results, width=1280, scripts=True, title="Report"):
        address = write_report(tmp_path, *results, title=title).as_uri()
        size = {"width": width, "height": 800}
        page = browser.new_context(viewport=size, java_script_enabled=scripts).new_page()
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda incident: incidents.append(incident))
        page.on("request", lambda r: r.url.startswith((address, "data:")) or incidents.append(r))
        page.goto(address)
        return page

    yield opened
    for context in browser.contexts:
        context.close()
    assert incidents == []


def random_surrogate(fit, **more):
    inputs = Variable("a", 2, 1, 30), Variable("b", 0, -1, 1)
    return Surrogate("random", inputs, (Output("y"),), more.pop("limits", ()), fit, **more)


def random_polynomial(columns, seed):
    exponents = total_degree([3, 3], 3)
    return Polynomial(exponents, np.random.default_rng(seed).normal(0, 0.1, (10, columns)))


def rounded_pieces_with_a_fold():
    guards = Guard("g", 0.02), Guard("h", 0.05), Guard("sharp")
    pieces = Pieces((Piece("one", guards), Piece("two", guards[:1])), 1, 0.05, roots=3)
    region = FeasibleRegion(
        (FeasibilityBoundary("fold", "it folds", 0.02, is_steep=True),), random_polynomial(1, 1)
    )
    fit = random_polynomial(sum(map(pieces.size, pieces.members)), 0)
    more = {
        "_pieces": pieces,
        "_feasible_region": region,
        "_logarithmic": ("a",),
        "_log_columns": (0,),
    }
    return random_surrogate(fit, limits=(Limit("fold", 1),), **more)


def every_kernel():
    random = np.random.default_rng(0)
    parts = [
        Part(
            KernelSum(
                kernel, random.random((9, 2)), np.array([0.3, 2]), random.normal(size=9), 1.0
            ),
            warps=(np.array([1.5, 0]), np.array([-2, 3])),
        )
        for kernel in ("matern32", "matern52", "matern92", "squared_exponential")
    ]
    return random_surrogate(Mixture(tuple(parts)))


def uneven_splines():
    options = {"points": {"a": 9, "b": 7}, "degree": {"a": 5, "b": 2}, "spacing": "chebyshev"}
    m = parabola(upper=0.8)
    m.output("wave", ca.sin(3 * m["x"] + m["b"]))
    with quiet():
        return generate(m, validation=0, **options)


def table_with_a_hole():
    a, b = np.random.default_rng(0).random((2, 250))
    kept = (a < 0.4) | (b < 0.4)
    table = {"a": a[kept], "b": b[kept], "y": np.sin(3 * a + b)[kept]}
    with quiet():
        return fit_table(table, ["a", "b"], ["y"], kind="polynomial")


def built_reactor():
    return williams_otto.plant().build(validation=8).surrogates["reactor"]


STORED = {path.name: lambda path=path: load(path) for path in sorted(DATA.glob("*.surrogate.json"))}
MADE = [built_reactor, rounded_pieces_with_a_fold, every_kernel, uneven_splines, table_with_a_hole]
FORMS = STORED | {make.__name__: make for make in MADE}


CAUSES = (
    "is outside the sampled range",
    "does not go with the other inputs of",
    "outside the feasible region of",
    "is beyond its limit",
    "far from every row that",
    "its error figures do not apply there",
    "the limits of",
    "outputs are no possible state",
    "violates",
)


def assert_same_message(of_script, of_predict):
    """Both give the same cause in the same words, and quote the same names."""
    pattern = "|".join([*CAUSES, "'[^']+'"])
    phrases = set(re.findall(pattern, of_script))
    assert phrases & set(CAUSES)
    assert phrases == set(re.findall(pattern, str(of_predict)))


@pytest.mark.parametrize("form", FORMS)
def test_the_script_answers_as_predict_does(form, visit):
    surrogate, random = FORMS[form](), np.random.default_rng(0)
    _, lower, upper = box(surrogate.inputs)
    cube = np.clip(random.uniform(-0.1, 1.1, (80, len(lower))), 0, 1)
    for axis in range(len(lower)):  # and as slices go, along one axis after another
        cube = np.vstack([cube, np.where(np.arange(len(lower)) == axis, cube[:4], 0.4)])
    in_wider_box = lower + (upper - lower) * random.uniform(-0.1, 1.1, (20, len(lower)))
    points = np.vstack([function_of(surrogate).domain.from_cube(cube), in_wider_box])
    answers = visit(surrogate).evaluate(ANSWERS, points.tolist())
    compared = 0
    for x, answer in zip(points, answers, strict=True):
        point = {v.name: value for v, value in zip(surrogate.inputs, x)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SurrogateWarning)
            try:
                outputs = surrogate.predict(point)
            except InputError as error:
                assert_same_message(answer["refusal"], error)
                continue
        with quiet():
            margins = surrogate.margins(point)
        assert (answer["refusal"], len(answer["warnings"])) == ("", len(caught))
        for text, warning in zip(answer["warnings"], caught):
            assert_same_message(text, warning.message)
        expected = [float(value[0]) for value in (*outputs.values(), *margins.values())]
        assert answer["outputs"] + answer["margins"] == pytest.approx(expected, rel=1e-9, abs=1e-9)
        compared += 1
    assert compared > 20


def shown_outputs(page):
    return [float(text) for text in page.locator(".outputs td:nth-child(2)").all_inner_texts()]


@pytest.mark.parametrize("form", ["slanted-v2.surrogate.json", "uneven_splines"])
def test_the_sliders_move_the_outputs_and_the_slices(form, visit):
    surrogate = FORMS[form]()
    page = visit(surrogate)
    before = shown_outputs(page), page.locator(".slice .valid").last.get_attribute("d")
    page.locator("input[type=range]").first.fill("0.8")
    boxes = [float(field.input_value()) for field in page.locator("input[type=number]").all()]
    with quiet():
        expected = surrogate.predict({v.name: x for v, x in zip(surrogate.inputs, boxes)})
    assert shown_outputs(page) == pytest.approx([y[0] for y in expected.values()], rel=1e-5)
    assert shown_outputs(page) != before[0]
    assert page.locator(".slice .valid").last.get_attribute("d") != before[1]
    page.get_by_text("Back to nominal").click()
    assert shown_outputs(page) == before[0]


def test_a_typed_point_is_checked(visit):
    with quiet():
        page = visit(generate(parabola(upper=0.8), validation=0))  # u = (b - a) / 2
    field = page.get_by_role("spinbutton", name="b")
    states = {"4": "violates 'u <= 0.8' by", "9": "b = 9 is outside", "": "b needs a number"}
    for typed, state in states.items():
        field.fill(typed)
        field.press("Enter")
        assert state in page.get_by_role("status").inner_text()
    assert page.locator(".outputs td:nth-child(2)").first.inner_text() == "\u2013"


@pytest.fixture(scope="module")
def hostile_results():
    m = Submodel(f"unit{HOSTILE}")
    u = m.input(f"u{HOSTILE}", guess=0, bounds=(-5, 5), unit=HOSTILE)
    d = m.disturbance(f"d{HOSTILE}", nominal=1, bounds=(0, 2), unit=HOSTILE)
    m.constraint(f"limit{HOSTILE}", u * d - 4)
    m.output(f"y{HOSTILE}", (u - d) ** 2 + d / 2, unit=HOSTILE)
    m.minimize((u - d) ** 2)
    built, sheet = build(m, validation=10), Flowsheet(HOSTILE)
    sheet.add(m.name, built.surrogate, model=m)
    x = sheet.variable(f"x{HOSTILE}", guess=0.5, bounds=(0.3, 1), unit=HOSTILE)
    given = sheet.disturbance(f"g{HOSTILE}", 0.1, unit=HOSTILE)
    sheet.connect(x + given + sheet[f"{m.name}.y{HOSTILE}"], f"{m.name}.d{HOSTILE}")
    sheet.minimize(x, unit=HOSTILE)
    return built, sheet.solve(), sheet.sweep({f"g{HOSTILE}": [0.1, 0.2, 0.3]}, check=1)


def test_users_text_stays_text(visit, hostile_results):
    page = visit(*hostile_results, title=HOSTILE)
    page.evaluate(UNFOLD)
    assert page.title() == HOSTILE
    assert page.locator(".explorer label span").inner_text() == f"d{HOSTILE} ({HOSTILE})"
    assert f"limit{HOSTILE}" in page.locator(".limits").inner_text()
    assert page.locator(".unit title").text_content() == f"unit{HOSTILE}"
    assert page.locator("[onerror]").count() == 0
    assert page.locator("script").count() == 2  # one surrogate's data, and ours


def test_it_fits_a_phone(visit, hostile_results):
    page = visit(*hostile_results, width=360, title=HOSTILE)
    page.evaluate(UNFOLD)
    page.wait_for_selector(".slice")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_answer_is_on_the_first_screen(visit):
    page = visit(williams_otto.plant().solve())
    for text in ("These settings give", "purged share", "reactor.T", "Active constraints"):
        assert page.get_by_text(text).first.bounding_box()["y"] < 780, text
    drawn = page.locator(".diagram").bounding_box()
    assert drawn["y"] + drawn["height"] < 800


def test_without_scripts_the_slices_are_still_there(visit):
    page = visit(build(parabola(), validation=10), scripts=False)
    assert page.get_by_alt_text("J against a (kg)").is_visible()
    assert page.locator("input").count() == 0


def test_a_print_shows_what_was_folded(visit, hostile_results):
    page = visit(*hostile_results)
    detail = page.get_by_text("Controlled variables")
    assert not detail.is_visible()
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert detail.is_visible() and page.locator(".slice").count() == 1
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert not detail.is_visible()


def test_a_fit_too_large_for_the_page_keeps_its_slices(visit, monkeypatch):
    monkeypatch.setattr("surrogate.reporting.interactive_plots._MAX_NUMBERS", 10)
    page = visit(every_kernel())
    assert page.get_by_text("too many for sliders").is_visible()
    assert page.get_by_alt_text("y against a").is_visible()
