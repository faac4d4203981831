"""Conversion of Ipopt's options, as Pyomo's users write them, for the bundled Ipopt."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from typing import Any

import casadi as ca

from surrogate._files import marked_encoding, read_bytes
from surrogate.errors import InputError, listing
from surrogate.numerics.nlp.ipopt_call import NO_OPTIONS_FILE

_ALIASES = {"outlev": "print_level", "maxit": "max_iter"}
# The executable's own options, and those of linear solvers that are not in CasADi's wheel.
_WITHOUT_EFFECT = re.compile(
    r"halt_on_ampl_error|wantsol|solver|linear_system_scaling|hsllib|(ma\d\d|pardiso\w*|wsmp)_.*"
)
_ABSENT_SOLVERS = re.compile(r"ma\d\d|pardiso\w*|wsmp")
_TEXT_OPTIONS = ("output_file",)
_DEFAULT_FILE = Path("ipopt.opt")
_FILE_TOKEN = re.compile(r'#.*|"([^"]*)"|(\S+)')
_FORTRAN_NUMBER = re.compile(r"^([-+]?[\d.]+)[dD]([-+]?\d+)$")


def parse_options(text: str) -> dict[str, str]:
    """Parse a line such as "tol=1e-8 max_iter=50"."""
    pairs = [word.partition("=") for word in shlex.split(text)]
    if without_value := [key for key, sign, _ in pairs if not sign]:
        raise InputError(
            f"The option {listing(without_value)} has no value. Write each as name=value."
        )
    return {key: value for key, _, value in pairs}


def gather_options(*sources: Mapping[str, Any] | str | None) -> tuple[dict[str, Any], Path | None]:
    """Merge the options file and the `sources`, of which later ones win. Also return that file.

    As with Pyomo's Ipopt, the file is `option_file_name`, or else ipopt.opt unless there are
    options with "OF_". The file is read here and not by Ipopt, so that its options are converted
    like any other.
    """
    given: dict[str, Any] = {}
    for source in filter(None, sources):
        given |= parse_options(source) if isinstance(source, str) else dict(source)
    name = given.pop("option_file_name", None)
    if name is None and not any(str(key).startswith("OF_") for key in given):
        name = _DEFAULT_FILE if _DEFAULT_FILE.is_file() else None
    return (_read_options(Path(name)) | given, Path(name)) if name else (given, None)


def _read_options(path: Path) -> dict[str, str]:
    content = read_bytes(path)
    text = content.decode(marked_encoding(content), errors="replace")  # comments may be any bytes
    words = [match[match.lastindex] for match in _FILE_TOKEN.finditer(text) if match.lastindex]
    if len(words) % 2:
        raise InputError(f"An option in {path} has no value. Write each as: name value")
    options = {key.lower(): value for key, value in zip(words[::2], words[1::2])}
    options.pop("option_file_name", None)  # Ipopt ignores it there
    check_options(bundled_options(options), f"the options in {path}")
    return options


def bundled_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options under the names and types that the bundled Ipopt takes.

    MUMPS replaces HSL's linear solvers, and "user-scaling" is left to the caller.
    """
    options = {}
    for key, value in given.items():
        name = str(key).removeprefix("OF_")  # Pyomo's mark of one that goes in an options file
        name = _ALIASES.get(name, name)
        if value is not None and not _WITHOUT_EFFECT.fullmatch(name):
            options[name] = str(value) if name in _TEXT_OPTIONS else _convert_value(value)
    if _ABSENT_SOLVERS.fullmatch(str(options.get("linear_solver"))):
        del options["linear_solver"]
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"
    return options


@contextmanager
def explain_refused_options(options: Mapping[str, Any]) -> Iterator[None]:
    """Name the options that Ipopt refuses, after an error inside the context.

    CasADi does not say which option was refused, so each is then tried alone.
    """
    try:
        yield
    except RuntimeError:
        check_options(options)
        raise


def check_options(options: Mapping[str, Any], source: str = "the options") -> None:
    """Raise an InputError that names the options that Ipopt refuses, if there are any."""
    refused = [f"{key}={value}" for key, value in options.items() if not _is_accepted(key, value)]
    if refused:
        raise InputError(
            f"Ipopt refuses one of {source}: {listing(refused)}. Check the name and the value "
            "against Ipopt's manual."
        ) from None


def _convert_value(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(_FORTRAN_NUMBER.sub(r"\1e\2", value))
    return value


def _is_accepted(key: str, value: Any) -> bool:
    x, settings = ca.SX.sym("x"), {"ipopt": {**NO_OPTIONS_FILE, key: value}}
    try:
        with redirect_stdout(StringIO()):  # where Ipopt prints the option's whole manual entry
            ca.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, settings)
    except RuntimeError:
        return False
    return True
