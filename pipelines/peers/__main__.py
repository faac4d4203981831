"""Print the comparison's tables. `make benchmark-peers` installs the peers and runs this."""

import argparse
import logging
import warnings
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

from pipelines.peers import flowsheet_comparison, table_comparison
from pipelines.peers.plants import RecyclePlant, RecyclePlantBySpecification, WilliamsOtto
from pipelines.peers.tool_interface import FIT_TABLE

_PARTS = ("functions", "simulators", "recycle", "specified", "williams-otto")
_PACKAGES = ("idaes-pse", "omlt", "smt", "scikit-learn", "pyomo", "casadi")


def _print_lines(lines: Iterable[str]) -> None:
    print()
    for line in lines:
        print(line, flush=True)


def main() -> None:
    """Run the parts of the comparison that the command line selects."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with the simulators' tables")
    parser.add_argument("--seed", type=int, default=7, help="of the designs and the scenarios")
    parser.add_argument("--only", choices=_PARTS, nargs="+", default=_PARTS)
    parser.add_argument("--multiples", type=float, nargs="+", help="of our solves, for the peers")
    options = parser.parse_args()
    try:
        from pipelines.peers.tools import PEERS
    except ModuleNotFoundError as error:
        raise SystemExit(f"{error}. `make benchmark-peers` installs the peers.") from None
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(", ".join(f"{name} {version(name)}" for name in _PACKAGES))

    seed, without_gradients = options.seed, [tool for tool in PEERS if not tool.needs_gradients]
    if "functions" in options.only:
        _print_lines(
            table_comparison.compare(
                "Functions", list(table_comparison.function_tables(seed)), without_gradients
            )
        )
    if "simulators" in options.only and options.data:
        problems = list(table_comparison.simulator_tables(options.data, seed))
        _print_lines(table_comparison.compare("Simulators' tables", problems, without_gradients))
    elif "simulators" in options.only:
        _print_lines(["The simulators' tables are skipped: they need --data."])
    # Our fits also learn from the exact optima, so the peers get several times our solves too.
    for part, plant, peers, multiples in (
        ("recycle", RecyclePlant, without_gradients, [1.0, 3.0]),
        ("specified", RecyclePlantBySpecification, without_gradients, [1.0]),
        ("williams-otto", WilliamsOtto, PEERS, [1.0, 4.0]),
    ):
        if part in options.only:
            tools, multiples = [FIT_TABLE, *peers], options.multiples or multiples
            _print_lines(
                flowsheet_comparison.compare(plant(), tools, multiples=multiples, seed=seed)
            )


if __name__ == "__main__":
    main()
