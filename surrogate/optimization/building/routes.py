"""The choice between the two ways to build a flowsheet: on exact optima in bulk, or on runs."""

from contextlib import suppress

from surrogate.optimization.assembly.cache import GlassBoxCache
from surrogate.optimization.assembly.full_space import FullSpaceNLP
from surrogate.optimization.building.exact.conclusion import conclude
from surrogate.optimization.building.exact.loop import BuildRounds
from surrogate.optimization.building.exact.optima import NoKKTPointError
from surrogate.optimization.building.from_runs.refinement_loop import build_from_runs
from surrogate.optimization.building.options import BuildOptions
from surrogate.optimization.building.record import FlowsheetBuild
from surrogate.sampling.runner import Runner


def build_flowsheet(cache: GlassBoxCache, options: BuildOptions, runner: Runner) -> FlowsheetBuild:
    """Build and install the units' surrogates. After an exception, the units have none."""
    wiring = cache.wiring
    wiring.starts, wiring.unreliable = None, frozenset()
    for unit in wiring.units:
        if unit.options:
            unit.set_surrogate(None, None)
            wiring.refresh(unit)
    if all(unit.options for unit in wiring.units) and FullSpaceNLP.is_possible(wiring.units):
        with suppress(NoKKTPointError):  # no other optimum could follow from the nominal one
            rounds = BuildRounds(cache.current(), options, runner)
            rounds.run()
            return conclude(rounds)
    return build_from_runs(wiring, options, runner)
