"""How far the surrogates' optimum is from the rigorous one, and which unit causes how much."""

from surrogate.optimization.results.outline import Outline
from surrogate.optimization.results.result import FlowsheetResult, UnitGap
from surrogate.reporting.document import Heading, Note, Part, TablePart, labelled

_ROUND_OFF = 1e-9  # of the objective
_BEATEN = 1e-7  # of the objective: more than the optimum's own inaccuracy


def gap_parts(result: FlowsheetResult, outline: Outline) -> list[Part]:
    stated, real = result.objective_surrogate, result.objective_rigorous_at_point
    if stated is None or real is None:
        return []
    objectives = [
        ("As the surrogates state it", stated),
        ("On the rigorous models, at these settings", real),
        ("At the rigorous optimum, with all inputs free", result.objective_rigorous_optimum),
    ]
    header = labelled("Objective", outline.objective_unit), "Value"
    parts: list[Part] = [Heading("The gap"), TablePart(header, objectives, 8)]
    if (_lost(result, outline) or 0.0) < -_BEATEN * abs(real):
        parts.append(
            Note("These settings only beat the optimum by passing a limit; see the room left.")
        )
    if not result.gaps:
        return parts
    note = (
        "Both are in the objective's unit. A unit's fit error is its part of the difference "
        "between the first two lines above; more samples reduce it. Its loss is what the optimum "
        "loses if it alone holds its fixed setpoints and limits; a range for those reduces it. The "
        "rest comes from the units' interplay, and from decisions that were chosen on the fits."
    )
    return [*parts, _by_unit(result, outline, stated - real), Note(note)]


def _lost(result: FlowsheetResult, outline: Outline) -> float | None:
    if (best := result.objective_rigorous_optimum) is None:
        return None
    return best - result.objective if outline.is_maximized else result.objective - best


def _by_unit(result: FlowsheetResult, outline: Outline, misstated: float) -> TablePart:
    """The worst unit first."""
    lost = _lost(result, outline)
    gaps = sorted(result.gaps.items(), key=lambda item: _size(item[1]), reverse=True)
    losses = [gap.loss for _, gap in gaps if gap.loss is not None]
    other_loss = None if lost is None else lost - sum(losses)
    rows = [
        *((name, gap.fit_error, gap.loss) for name, gap in gaps),
        ("The rest", misstated - sum(gap.fit_error for _, gap in gaps), other_loss),
        ("In all", misstated, lost),
    ]

    def cleaned(figure: float | None) -> float | None:
        is_noise = figure is not None and abs(figure) < _ROUND_OFF * abs(result.objective)
        return 0.0 if is_noise else figure

    shown = [(name, cleaned(error), cleaned(loss)) for name, error, loss in rows]
    return TablePart(("Unit", "Fit error", "Loss"), shown, 3)


def _size(gap: UnitGap) -> float:
    return abs(gap.fit_error) + (gap.loss or 0.0)
