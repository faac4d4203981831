"""`surrogate predict`: a table in, CSV out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from surrogate import load
from surrogate.tables import read_table
from surrogate.tables.writer import to_csv


def predict_table(file: Path, points: Path, extrapolate: bool, reading: Mapping[str, Any]) -> str:
    """The inputs that were read, so that each row can be recognized, and then the outputs."""
    surrogate = load(file)
    setpoints = [v.name for v in surrogate.controlled.setpoints] if surrogate.controlled else []
    needed = [v.name for v in surrogate.inputs if v.name not in setpoints]
    table = read_table(points, needed, optional=setpoints, **reading)
    outputs = surrogate.predict(table, extrapolate=extrapolate)
    inputs = {name + " (input)" * (name in outputs): values for name, values in table.items()}
    return to_csv(inputs | outputs)
