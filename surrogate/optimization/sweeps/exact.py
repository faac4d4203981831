"""An exact sweep: the full-space optimum of a flowsheet with equations, followed in batches.

Some rows, the waypoints, are solved first, with the search for other local optima. The rest of a
long table goes through the Runner in chunks, each of which starts from the waypoints.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from surrogate._arrays import Array
from surrogate.algebraic.formulation.block import Pyomo
from surrogate.errors import SolveError
from surrogate.numerics.evaluation import evaluate
from surrogate.numerics.nlp.parametric_sqp import KKTPoints
from surrogate.numerics.scaling import scales_at_point
from surrogate.optimization.assembly.glass_box import GlassBoxNLP
from surrogate.optimization.assembly.sensitivities import active_constraint, shadow_prices
from surrogate.optimization.assembly.solution import FlowsheetSolution
from surrogate.optimization.solvers.full_space_tracker import FullSpaceTracker
from surrogate.optimization.structure.identifiers import by_label
from surrogate.optimization.sweeps.chunks import ChunkSolver, RowRecords
from surrogate.optimization.sweeps.columns import FAILED, INFEASIBLE, SweepColumns
from surrogate.optimization.sweeps.local_optima import search_other_optima
from surrogate.optimization.sweeps.outputs import column_function
from surrogate.optimization.sweeps.scenarios import Scenarios
from surrogate.optimization.sweeps.table_optima import RowStatus, TableOptima
from surrogate.optimization.sweeps.verification import outermost_rows, verification_failures
from surrogate.optimization.trust_region.infeasibility import describe_infeasibility
from surrogate.sampling.runner import Runner, count_points, records_in, report_progress, run_tasks

_CHUNK_ROWS = 1000
_WAYPOINTS = 500  # of a table that is longer than one chunk
_RECORD_FORMAT = b"sweep 1"  # a journal's records under another name are not read
_OFF_BRANCH = (
    "The nominal branch of steady states does not reach this row, so this optimum lies on another "
    "branch."
)
_BRANCH_ENDS = "At the nominal decisions, the branch of steady states ends before this row."

Search = Callable[[GlassBoxNLP], FlowsheetSolution]


class ExactSweep:
    """A sweep from the last optimum of a `tracker`, which must have its multipliers.

    `reported` has the expressions of the columns, by their group and their name.
    """

    def __init__(
        self,
        glass_box: GlassBoxNLP,
        tracker: FullSpaceTracker,
        scenarios: Scenarios,
        reported: Mapping[str, Mapping[str, Pyomo]],
        runner: Runner,
    ) -> None:
        self._glass_box, self._nlp, self._runner = glass_box, tracker.nlp, runner
        self._scenarios, self._reported = scenarios, reported
        self._label = f"{glass_box.wiring.name}: sweeping"
        origin = tracker.point()
        assert origin is not None
        varying = glass_box.indices(scenarios.variables) - len(glass_box.variables)
        problem = tracker.problem(varying)
        columns = [expression for group in reported.values() for expression in group.values()]
        self._from_origin = ChunkSolver(
            name=glass_box.wiring.name,
            problem=problem,
            specifications=self._nlp.assembly.specifications,
            report=column_function(glass_box, columns),
            waypoints=problem.instance.parameters[None, varying],
            known=[origin],
        )
        self._errors: dict[int, SolveError] = {}

    def solve(self, table_columns: SweepColumns, search: Search) -> None:
        """Enter the open rows into the columns. `search` gets those that nothing else reaches."""
        unsolved: list[int] = []
        for rows, packed in self._records(table_columns.open_rows):
            records = RowRecords.unpack(packed)
            self._enter(table_columns, rows, records)
            unsolved += rows[records.status == RowStatus.UNSOLVED].tolist()
        self._search_rows(table_columns, sorted(unsolved), search)

    def _search_rows(self, table_columns: SweepColumns, rows: list[int], search: Search) -> None:
        """Solve the rows one by one.

        Beyond the end of the branch only other decisions can help, and one failure stands for all.
        """
        job, branches = self._from_origin, self._from_origin.problem.branches
        assert branches is not None
        is_hopeless = not branches.coordinates.size
        for done, row in enumerate(rows):
            values = self._scenarios.values[row]
            report_progress(self._runner, f"{self._label} the hard rows", done, len(rows))
            if (is_beyond := branches.ends_before(values[None])[0]) and is_hopeless:
                table_columns.fail(row, FAILED, _BRANCH_ENDS)
                continue
            try:
                with self._scenarios.applied(row):
                    solution = search(self._glass_box.with_given(self._scenarios.variables, values))
            except SolveError as error:
                table_columns.fail_with(row, error)
                if is_beyond:
                    table_columns.mark_doubtful(row, _BRANCH_ENDS)
                    is_hopeless = True
                continue
            self._enter_solution(table_columns, row, solution)
            found = self._nlp.variables_at(solution.x, solution.signals)
            if not branches.connects(job.known[0].x, job.waypoints, found[None], values[None])[0]:
                table_columns.mark_doubtful(row, _OFF_BRANCH)
            elif solution.caveat:
                table_columns.mark_doubtful(row, solution.caveat)

    # Solving

    def _records(self, rows: Array) -> list[tuple[Array, Array]]:
        """Return the rows of each chunk with their packed records, the waypoints first."""
        values, chunks = self._scenarios.values, _split(rows, self._scenarios.values)
        stored = records_in(self._runner, self._key(values[rows]))
        keys = [str(k).encode() for k in range(len(chunks))]
        missing = [k for k, key in enumerate(keys) if key not in stored]
        done = len(rows) - sum(len(chunks[k]) for k in missing)
        count_points(self._runner, reused=done)
        if missing:
            table = self._solve_waypoints(chunks[0], len(rows))
            if self._errors:  # so any row may be wrong, and each needs its whole solution checked
                table = table if len(chunks) == 1 else self._solve_waypoints(rows, len(rows))
                return [(rows, self._from_origin.records_of(table).pack())]
            for k, packed in self._solve_chunks(table, chunks, missing):
                stored[keys[k]], done = packed, done + len(chunks[k])
                count_points(self._runner, solved=len(chunks[k]))
                report_progress(self._runner, self._label, done, len(rows))
        return [(chunk, stored[key]) for chunk, key in zip(chunks, keys)]

    def _solve_waypoints(self, rows: Array, total: int) -> TableOptima:
        table = self._from_origin.table_for(self._scenarios.values[rows])
        table.spread(lambda done: report_progress(self._runner, self._label, done, total))
        search_other_optima(table)
        table.complete(confirm=True)
        table.compare_neighbours()
        optima, values = table.best()[1][table.rows], table.values[table.rows]
        errors = verification_failures(
            values, optima.ok, lambda k: self._verify(optima[k : k + 1], values[k])
        )
        self._errors = {int(rows[k]): error for k, error in errors.items()}
        return table

    def _solve_chunks(
        self, table: TableOptima, chunks: list[Array], missing: list[int]
    ) -> Iterator[tuple[int, Array]]:
        if 0 in missing:
            yield 0, self._from_origin.records_of(table).pack()
        if later := [k for k in missing if k]:
            known = [family.optima for family in table.families]
            job = replace(self._from_origin, waypoints=table.values, known=known)
            tasks = [(self._scenarios.values[chunks[k]],) for k in later]
            for k, packed in run_tasks(self._runner, job, tasks):
                yield later[k], packed

    def _verify(self, optimum: KKTPoints, values: Array) -> None:
        scenario = self._glass_box.with_given(self._scenarios.variables, values)
        solution = self._nlp.solution_at(scenario, optimum)
        scenario.verify(solution.x, solution.signals)

    def _key(self, values: Array) -> bytes | None:
        """Return the journal's key of all that the rows depend on, or None if some is hidden."""
        if self._nlp.can_change_unseen(self._glass_box.units):
            return None
        job, digest = self._from_origin, hashlib.sha256(_RECORD_FORMAT)
        problem, origin = job.problem, job.known[0].x[0]
        for function in (problem.functions.objective, problem.functions.rows, job.report):
            digest.update(function.serialize().encode())
        # The nominal optimum chooses the branch. Its last digits vary, and do not matter.
        rough = np.round(np.arcsinh(origin / scales_at_point(0 * origin, problem.scale)), 2) + 0.0
        instance = problem.instance
        for part in (*instance.x_range, *instance.g_range, instance.parameters, problem.varying):
            digest.update(part.tobytes())
        digest.update(rough.tobytes() + values.tobytes())
        return digest.digest()

    # Columns

    def _enter(self, table_columns: SweepColumns, rows: Array, records: RowRecords) -> None:
        glass_box, sense = self._glass_box, self._glass_box.program.sense
        is_solved = np.isin(
            records.status, (RowStatus.OPTIMAL, RowStatus.OTHER_OPTIMUM, RowStatus.OFF_BRANCH)
        )
        for k in np.flatnonzero(np.isin(rows, list(self._errors))).tolist():
            table_columns.fail_with(rows[k], self._errors[rows[k]])
            is_solved[k] = False
        for row in rows[is_solved & (records.status == RowStatus.OFF_BRANCH)].tolist():
            table_columns.mark_doubtful(row, _OFF_BRANCH)
        self._enter_conflicts(table_columns, rows, records)

        solved = rows[is_solved]
        table_columns.enter_objective(solved, sense * records.costs[is_solved])
        self._enter_values(table_columns, solved, records.values[is_solved])
        derivatives = sense * records.derivatives[is_solved]
        table_columns.enter(solved, "derivatives", dict(zip(self._scenarios.names, derivatives.T)))
        counts = records.optima[is_solved]
        table_columns.enter_optima(
            solved, counts, records.status[is_solved] == RowStatus.OTHER_OPTIMUM
        )
        indices, multipliers = records.indices[is_solved], records.multipliers[is_solved]
        active = (
            active_constraint(
                self._nlp.assembly,
                glass_box,
                index,
                side,
                (multipliers * ((indices == index) & (side * multipliers > 0))).sum(axis=1),
            )
            for side in (-1, 1)
            for index in np.unique(indices[side * multipliers > 0]).tolist()
        )
        table_columns.enter(solved, "prices", by_label(shadow_prices(active)))

    def _enter_values(self, table_columns: SweepColumns, rows: Array, values: Array) -> None:
        columns = iter(values.T)
        for group, names in self._reported.items():
            table_columns.enter(rows, group, dict(zip(names, columns)))

    def _enter_solution(
        self, table_columns: SweepColumns, row: int, solution: FlowsheetSolution
    ) -> None:
        given = solution.x[None], solution.glass_box.program.parameters[None]
        table_columns.enter_objective(row, solution.objective)
        self._enter_values(
            table_columns, np.array([row]), evaluate(self._from_origin.report, *given)[0]
        )
        sensitivities = solution.sensitivities()
        known = [name for name in self._scenarios.names if name in sensitivities.derivatives]
        table_columns.enter(row, "derivatives", {k: sensitivities.derivatives[k] for k in known})
        table_columns.enter(row, "prices", by_label(sensitivities.shadow_prices))

    def _enter_conflicts(
        self, table_columns: SweepColumns, rows: Array, records: RowRecords
    ) -> None:
        groups: dict[tuple[tuple[int, int], ...], list[int]] = {}
        for k in np.flatnonzero(records.status == RowStatus.INFEASIBLE).tolist():
            sides = np.sign(records.multipliers[k]).astype(int)
            conflict = zip(records.indices[k, sides != 0].tolist(), sides[sides != 0].tolist())
            groups.setdefault(tuple(conflict), []).append(int(rows[k]))
        name, branches = self._glass_box.wiring.name, self._from_origin.problem.branches
        assert branches is not None
        for blocking, members in groups.items():
            identifiers = [
                self._nlp.assembly.row_at(self._glass_box, *at).identifier for at in blocking
            ]
            message = f"No optimum of {name!r} was found: {describe_infeasibility(identifiers)}."
            for row in members:
                table_columns.fail(row, INFEASIBLE, message)
            # Another branch may have a solution where this one ends.
            values = self._scenarios.values[members]
            if branches.ends_before(values[[0, -1]]).any():
                for row in np.array(members)[branches.ends_before(values)].tolist():
                    table_columns.mark_doubtful(row, _BRANCH_ENDS)


def _split(rows: Array, values: Array) -> list[Array]:
    """Return the waypoints, which include the outermost rows, and then the other chunks."""
    if len(rows) <= _CHUNK_ROWS:
        return [rows] if rows.size else []
    order = np.random.default_rng(0).permutation(rows)
    waypoints = np.union1d(rows[outermost_rows(values[rows])], order[:_WAYPOINTS])
    rest = order[~np.isin(order, waypoints)]
    return [waypoints, *np.array_split(rest, -(-len(rest) // _CHUNK_ROWS))]
