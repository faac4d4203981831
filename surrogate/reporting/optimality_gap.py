"""The optimality gap of the surrogates' optimum, split into each unit's fit error and loss."""

from surrogate._tolerances import OPTIMUM_ACCURACY, SOLVE_ACCURACY
from surrogate.optimization.results.result import FlowsheetResult, UnitGap, is_optimum_known
from surrogate.optimization.results.topology import Topology
from surrogate.reporting.document import Heading, Note, PagePart, TablePart, format_label


def gap_parts(result: FlowsheetResult, topology: Topology) -> list[PagePart]:
    """Return the section on the gap, which is empty unless surrogates were used and checked."""
    stated, rigorous = result.objective_surrogate, result.objective_rigorous_at_point
    if stated is None or rigorous is None:
        return []
    scope = "with all inputs free" if is_optimum_known(result) else "within the sampled ranges"
    objectives = [
        ("On the surrogates", stated),
        ("On the rigorous models, at these settings", rigorous),
        (f"At the rigorous optimum, {scope}", result.objective_rigorous_optimum),
    ]
    header = format_label("Objective", topology.objective_unit), "Value"
    parts: list[PagePart] = [Heading("Optimality gap"), TablePart(header, objectives, 8)]
    is_better = (_total_loss(result, topology) or 0.0) < -OPTIMUM_ACCURACY * abs(rigorous)
    if is_better and is_optimum_known(result):
        parts.append(
            Note("These settings beat the optimum only by violating a constraint; see the margins.")
        )
    if not result.gaps:
        return parts
    note = (
        "Fit error and loss are in the objective's unit of measure. A unit's fit error is that "
        "unit's contribution to the difference between the first two objectives above; more "
        "samples reduce the fit error. A unit's loss is how much the optimum worsens if only that "
        "unit keeps its fixed setpoints and active constraints; a range for those setpoints "
        "reduces the loss. The remainder comes from interactions between units, and from decisions "
        "that were chosen on the surrogates."
    )
    return [*parts, _unit_table(result, topology, stated - rigorous), Note(note)]


def _total_loss(result: FlowsheetResult, topology: Topology) -> float | None:
    """Return how much worse the objective is than the rigorous optimum, if there is one."""
    if (best := result.objective_rigorous_optimum) is None:
        return None
    return best - result.objective if topology.is_maximized else result.objective - best


def _unit_table(result: FlowsheetResult, topology: Topology, total_fit_error: float) -> TablePart:
    """Tabulate each unit's fit error and loss, with the worst unit first."""
    total_loss = _total_loss(result, topology)
    gaps = sorted(result.gaps.items(), key=lambda item: _total_error(item[1]), reverse=True)
    losses = [gap.loss for _, gap in gaps if gap.loss is not None]
    other_loss = None if total_loss is None else total_loss - sum(losses)
    rows = [
        *((name, gap.fit_error, gap.loss) for name, gap in gaps),
        ("Remainder", total_fit_error - sum(gap.fit_error for _, gap in gaps), other_loss),
        ("Total", total_fit_error, total_loss),
    ]

    def drop_noise(figure: float | None) -> float | None:
        is_noise = figure is not None and abs(figure) < SOLVE_ACCURACY * abs(result.objective)
        return 0.0 if is_noise else figure

    shown = [(name, drop_noise(error), drop_noise(loss)) for name, error, loss in rows]
    return TablePart(("Unit", "Fit error", "Loss"), shown, 3)


def _total_error(gap: UnitGap) -> float:
    return abs(gap.fit_error) + (gap.loss or 0.0)
