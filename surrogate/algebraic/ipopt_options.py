"""Ipopt's options as Pyomo's users write them, put the way that the bundled Ipopt takes them."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from io import StringIO
from typing import Any

import casadi as ca

from surrogate.errors import InputError, listing

_ALIASES = {"outlev": "print_level", "maxit": "max_iter"}
# The executable's own options, and those of linear solvers that are not in CasADi's wheel.
_WITHOUT_EFFECT = re.compile(
    r"halt_on_ampl_error|wantsol|solver|linear_system_scaling|hsllib|(ma\d\d|pardiso\w*|wsmp)_.*"
)
_ABSENT_SOLVERS = re.compile(r"ma\d\d|pardiso\w*|wsmp")
_TEXT = ("output_file", "option_file_name")


def parse_options(text: str) -> dict[str, str]:
    """Of a line such as "tol=1e-8 max_iter=50"."""
    pairs = [word.partition("=") for word in shlex.split(text)]
    if odd := [key for key, sign, _ in pairs if not sign]:
        raise InputError(f"The option {listing(odd)} has no value. Write each as name=value.")
    return {key: value for key, _, value in pairs}


def bundled_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """MUMPS stands in for HSL's linear solvers, and "user-scaling" is left to the caller."""
    options = {}
    for key, value in given.items():
        name = str(key).removeprefix("OF_")  # Pyomo's mark of one that goes in an options file
        name = _ALIASES.get(name, name)
        if value is not None and not _WITHOUT_EFFECT.fullmatch(name):
            options[name] = str(value) if name in _TEXT else _typed(value)
    if _ABSENT_SOLVERS.fullmatch(str(options.get("linear_solver"))):
        del options["linear_solver"]
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"
    return options


@contextmanager
def naming_refused(options: Mapping[str, Any]) -> Iterator[None]:
    """CasADi does not say which option Ipopt refused, so after its error each is tried alone."""
    try:
        yield
    except RuntimeError:
        refused = [f"{key}={value}" for key, value in options.items() if not _is_taken(key, value)]
        if not refused:
            raise
        raise InputError(
            f"Ipopt refuses one of the options: {listing(refused)}. Check the name and the value "
            "against Ipopt's manual."
        ) from None


def _typed(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def _is_taken(key: str, value: Any) -> bool:
    x = ca.SX.sym("x")
    try:
        with redirect_stdout(StringIO()):  # where Ipopt prints the option's whole manual entry
            ca.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, {"ipopt": {key: value}})
    except RuntimeError:
        return False
    return True
