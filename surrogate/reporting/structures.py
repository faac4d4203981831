"""The balances and the scaling law that a surrogate keeps exact, as formulas."""

from collections.abc import Iterable
from typing import Any

from surrogate.errors import listing
from surrogate.fitting.surrogate import Surrogate, function_of
from surrogate.reporting.document import Heading, PagePart, TablePart, format_value

_DIGITS = 6


def structure_parts(surrogate: Surrogate) -> list[PagePart]:
    """Return the section on the structure, if the surrogate has any."""
    data, parts = structure_data(surrogate), list[PagePart]()
    if data["balances"]:
        parts += [
            "These outputs are not fitted. They follow from linear balances, to round-off.",
            TablePart(("Output", "Equals"), list(data["balances"].items())),
        ]
    if data["extensive"]:
        parts += [
            f"The unit scales with {listing(data['extensive'])}, so the fit has one axis fewer. "
            "Apart from any constant term, each fitted output grows with a power of that flow.",
            TablePart(("Output", "Power"), list(data["exponents"].items())),
        ]
    return [Heading("Exact structure"), *parts] if parts else []


def structure_data(surrogate: Surrogate) -> dict[str, Any]:
    """Return each balance's formula, the extensive inputs, and each fitted output's exponent."""
    function = function_of(surrogate)
    data: dict[str, Any] = {"balances": {}, "extensive": [], "exponents": {}}
    if (structure := function.structure) is None:
        return data
    inputs, count = [v.name for v in surrogate.inputs], len(surrogate.outputs)
    names = {limit.column: f"value of {limit.name}" for limit in surrogate.limits}
    names |= {k: output.name for k, output in enumerate(surrogate.outputs)}
    fitted = [names[each.column] for each in structure.fitted]
    for balance in structure.balances:
        if balance.column < count:
            weights = (*balance.of_inputs, *balance.of_fitted, balance.constant)
            data["balances"][names[balance.column]] = _formula(zip(weights, [*inputs, *fitted, ""]))
    if ratios := function.domain.ratios:
        data["extensive"] = [inputs[k] for k in ratios.extensive]
        data["exponents"] = {
            names[c.column]: c.exponent for c in structure.fitted if c.column < count
        }
    return data


def _formula(terms: Iterable[tuple[float, str]]) -> str:
    """Write a sum of weights times names, the positive terms first."""
    text = ""
    for weight, name in sorted(terms, key=lambda term: term[0] < 0):
        if weight:
            factor = "" if name and abs(weight) == 1 else format_value(abs(weight), _DIGITS)
            text += f" {'-' if weight < 0 else '+'} {f'{factor} {name}'.strip()}"
    return text.removeprefix(" +").strip() or "0"
