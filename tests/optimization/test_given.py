"""Optima at which a surrogate's error figures do not apply."""

import numpy as np
from conftest import quiet

from surrogate import Flowsheet, fit_table


def test_an_optimum_in_a_gap_between_a_tables_rows_is_pointed_out():
    a, b = np.random.default_rng(0).random((2, 160))
    was_run = a + b < 1.05
    table = {"a": a[was_run], "b": b[was_run], "y": (a + 2 * b)[was_run]}
    sheet, notes = Flowsheet(), {}
    with quiet():
        sheet.add("runs", fit_table(table, inputs=["a", "b"], outputs=["y"]))
        sheet["runs.a"].unfix()
        sheet["runs.b"].unfix()
        for target in (0.3, 0.85):
            sheet.minimize((sheet["runs.a"] - target) ** 2 + (sheet["runs.y"] - 3 * target) ** 2)
            notes[target] = sheet.solve().warnings
        sheet.minimize((sheet["runs.b"] - 0.8) ** 2)
        sheet["runs.a"].fix(0.1)
        assert list(sheet.sweep({"runs.a": [0.1, 0.85]})["status"]) == ["optimal", "doubtful"]
    assert not notes[0.3]
    assert "(a = 0.85, b = 0.85) is far from every row that 'runs'" in notes[0.85][0]
