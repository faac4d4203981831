"""Units as process engineers write them in a header, and conversion between them.

General unit libraries read C as coulombs and kJ/kg K as a product, and a wrong conversion is worse
than none. So the spellings are listed here, with their sizes from `scipy.constants`. A word that is
not listed, such as a currency or a species, must be the same on both sides.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

from surrogate._arrays import Array
from surrogate.errors import InputError

_MASS, _LENGTH, _TIME, _AMOUNT = {"kg": 1}, {"m": 1}, {"s": 1}, {"mol": 1}
_TEMPERATURE, _VOLUME = {"K": 1}, {"m": 3}
_PRESSURE = {"kg": 1, "m": -1, "s": -2}
_ENERGY = {"kg": 1, "m": 2, "s": -2}
_POWER = {"kg": 1, "m": 2, "s": -3}
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6}

_FACTOR = re.compile(r"(.*?[^\d^-])\^?(-?[1-4])?")
_DIFFERENCE = re.compile(
    r"(?i:delta|diff|approach|rise|drop|superheat|subcool|lmtd)|[Δ∆]|(?<![A-Za-z])[dD]_?T"
)
# Not in the list, because their size is unknown, but they do show that a cell holds a unit.
_UNIT_LIKE = re.compile(
    r"[%°$€£]|(?<![a-z])(frac(tion)?|usd|eur|rpm|ppm[vw]?|ppb|nm3|sm3|scf[mhd]?|gpm|ph|deg|rad"
    r"|tons?|y(ea)?r|dimensionless|unitless)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Unit:
    """A value v is `size` * v + `zero` in the base units, whose powers are the `dimension`."""

    size: float
    dimension: Mapping[str, int]
    zero: float = 0.0


def convert(values: Array, found: str, wanted: str, name: str) -> Array:
    """The column `name`, from the unit `found` to that `wanted`. An empty unit is not compared."""
    if not found or not wanted or found == wanted:
        return values
    source, target = _parse(found), _parse(wanted)
    start = f"{name!r} is given in {found}, but is needed in {wanted}"
    advice = "Convert the column, or correct the unit in its header."
    if source.dimension != target.dimension:
        raise InputError(f"{start}, and no safe conversion is known. {advice}")
    if source.zero != target.zero and _DIFFERENCE.search(name):
        raise InputError(f"{start}, and may be a difference, which converts otherwise. {advice}")
    return values * (source.size / target.size) + (source.zero - target.zero) / target.size


def is_same(first: str, second: str) -> bool:
    return _parse(first) == _parse(second)


def is_unit(text: str) -> bool:
    """Whether this is surely a unit: all its words are, or one on either side of a slash is."""
    known = [_is_listed(word) for word, _ in _factors(_spelling(text))]
    return bool(_UNIT_LIKE.search(text)) or (any(known) and (all(known) or "/" in text))


def _spelling(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-")
    text = re.sub(r"(?i)(?:°|\bdeg(?:rees?)?)[ ._]*([CFKR])\b", lambda m: m[1].upper(), text)
    text = re.sub(r"(?i)\b(bar|psi|[kM]Pa) ?\(?([ag])\)?$", r"\1\2", text.strip())
    return re.sub(r"\s*/\s*", "/", text.replace("**", "^"))


def _factors(spelling: str) -> Iterator[tuple[str, int]]:
    """Each word with its power. All that follows a slash divides, as in kJ/kg K."""
    for place, part in enumerate(spelling.split("/")):
        for word in re.split(r"[\s*·⋅.()]+|-(?!\d)", part):
            parts = _FACTOR.fullmatch(word)
            power = 1
            if parts and _is_listed(parts[1]):
                word, power = parts[1], int(parts[2] or 1)
            if word not in ("", "1"):
                yield word, -power if place else power


def _parse(text: str) -> _Unit:
    factors = list(_factors(_spelling(text)))
    size = 1.0
    powers: Counter[str] = Counter()
    measures = set()
    for word, power in factors:
        unit = _lookup(word) or _Unit(1.0, {f"word {word}": 1})
        if len(factors) == 1 and power == 1:  # only alone does a temperature keep its zero
            return unit
        size *= unit.size**power
        powers.update({base: power * own for base, own in unit.dimension.items()})
        measures.add(str(sorted(unit.dimension.items())))
    dimension = {base: power for base, power in powers.items() if power}
    if not dimension:  # kg/kg is not mol/mol
        dimension = {f"ratio of {measure}": 1 for measure in measures}
    return _Unit(size, dimension)


def _lookup(word: str) -> _Unit | None:
    """Letter case may be wrong, as in KPA, unless that leaves a choice, as mw does.

    A capital M is never taken for milli, since ML and Mg are also a billion times mL and mg.
    """
    listed = _listed()
    if word in listed or len(word) == 1:
        return listed.get(word)
    alike = [key for key in listed if key.casefold() == word.casefold()]
    if not alike or any(listed[key] != listed[alike[0]] for key in alike):
        return None
    return None if word.startswith("M") and _is_milli(alike[0]) else listed[alike[0]]


def _is_listed(word: str) -> bool:
    """Also with a capital M that leaves its size open."""
    return any(_lookup(spelling) for spelling in (word, re.sub("^M(?=.)", "m", word)))


def _is_milli(word: str) -> bool:
    listed = _listed()
    base = listed.get(word[1:])
    return base is not None and listed[word] == replace(base, size=base.size * _PREFIXES["m"])


@cache
def _listed() -> dict[str, _Unit]:
    from scipy import constants as si

    rankine = si.degree_Fahrenheit
    plain: list[tuple[str, _Unit]] = [
        ("K kelvin", _Unit(1.0, _TEMPERATURE)),
        ("C celsius", _Unit(1.0, _TEMPERATURE, si.zero_Celsius)),
        ("F fahrenheit", _Unit(rankine, _TEMPERATURE, si.zero_Celsius - 32 * rankine)),
        ("R rankine", _Unit(rankine, _TEMPERATURE)),
        ("sec second seconds", _Unit(1.0, _TIME)),
        ("min minute minutes", _Unit(si.minute, _TIME)),
        ("h hr hour hours", _Unit(si.hour, _TIME)),
        ("d day days", _Unit(si.day, _TIME)),
        ("t tonne tonnes", _Unit(si.metric_ton, _MASS)),
        ("lb lbm lbs", _Unit(si.pound, _MASS)),
        ("mole gmol gmole", _Unit(1.0, _AMOUNT)),
        ("kmole kgmol kgmole", _Unit(1e3, _AMOUNT)),
        ("lbmol lbmole", _Unit(1e3 * si.pound, _AMOUNT)),
        ("in inch", _Unit(si.inch, _LENGTH)),
        ("ft", _Unit(si.foot, _LENGTH)),
        ("cum", _Unit(1.0, _VOLUME)),
        ("cuft", _Unit(si.foot**3, _VOLUME)),
        ("bbl", _Unit(si.barrel, _VOLUME)),
        ("bara", _Unit(si.bar, _PRESSURE)),
        ("kPaa", _Unit(1e3, _PRESSURE)),
        ("atm", _Unit(si.atm, _PRESSURE)),
        ("psi psia", _Unit(si.psi, _PRESSURE)),
        ("mmHg torr", _Unit(si.torr, _PRESSURE)),
        ("Btu", _Unit(si.Btu, _ENERGY)),
        ("MMBtu", _Unit(1e6 * si.Btu, _ENERGY)),
        ("hp", _Unit(si.hp, _POWER)),
        ("cP", _Unit(1e-3, {"kg": 1, "m": -1, "s": -1})),
        ("% percent", _Unit(0.01, {})),
        ("fraction frac", _Unit(1.0, {})),
    ]
    prefixed: list[tuple[str, str, _Unit]] = [
        ("g", "kmμu", _Unit(1e-3, _MASS)),
        ("m", "kcmμu", _Unit(1.0, _LENGTH)),
        ("s", "m", _Unit(1.0, _TIME)),
        ("mol", "Mkmμu", _Unit(1.0, _AMOUNT)),
        ("L", "m", _Unit(si.liter, _VOLUME)),
        ("l", "m", _Unit(si.liter, _VOLUME)),
        ("Pa", "GMkhm", _Unit(1.0, _PRESSURE)),
        ("bar", "m", _Unit(si.bar, _PRESSURE)),
        ("N", "k", _Unit(1.0, {"kg": 1, "m": 1, "s": -2})),
        ("J", "GMkm", _Unit(1.0, _ENERGY)),
        ("Wh", "GMk", _Unit(si.hour, _ENERGY)),
        ("cal", "GMk", _Unit(si.calorie_IT, _ENERGY)),
        ("W", "GMkm", _Unit(1.0, _POWER)),
        ("A", "Mkm", _Unit(1.0, {"A": 1})),
        ("V", "km", _Unit(1.0, {**_POWER, "A": -1})),
        ("Hz", "k", _Unit(1.0, {"s": -1})),
    ]
    listed = {word: unit for words, unit in plain for word in words.split()}
    for word, prefixes, unit in prefixed:
        listed[word] = unit
        listed |= {p + word: replace(unit, size=unit.size * _PREFIXES[p]) for p in prefixes}
    # Gauge pressures convert only among themselves, since the site's atmosphere is unknown.
    for word in ("bar", "psi", "kPa", "MPa"):
        listed[f"{word}g"] = _Unit(listed[word].size, {"gauge": 1})
    return listed
