"""Parsing and conversion of units of measure, as process engineers write them in a header.

General unit libraries read C as coulombs and kJ/kg K as a product, and a wrong conversion is worse
than none. So the spellings are listed here, with their factors from `scipy.constants`. A word that
is not listed, such as a currency or a species, must be the same on both sides.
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

_WORD_AND_POWER = re.compile(r"(.*?[^\d^-])\^?(-?[1-4])?")
_DIFFERENCE = re.compile(
    r"(?i:delta|diff|approach|rise|drop|superheat|subcool|lmtd)|[Δ∆]|(?<![A-Za-z])[dD]_?T"
)
# Not in the list, because their factor is unknown, but they do show that a cell is a unit.
_UNIT_LIKE = re.compile(
    r"[%°$€£]|(?<![a-z])(frac(tion)?|usd|eur|rpm|ppm[vw]?|ppb|nm3|sm3|scf[mhd]?|gpm|ph|deg|rad"
    r"|tons?|y(ea)?r|dimensionless|unitless)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _UnitOfMeasure:
    """A unit in which v means `factor` * v + `zero` in base units with the powers `dimension`."""

    factor: float
    dimension: Mapping[str, int]
    zero: float = 0.0


def convert(values: Array, given: str, wanted: str, name: str) -> Array:
    """Convert the column `name` from the unit `given` to `wanted`, unless either is empty."""
    if not given or not wanted or given == wanted:
        return values
    source, target = _parse(given), _parse(wanted)
    start = f"{name!r} is given in {given}, but is needed in {wanted}"
    advice = "Convert the column, or correct the unit in its header."
    if source.dimension != target.dimension:
        raise InputError(f"{start}, and no safe conversion is known. {advice}")
    if source.zero != target.zero and _DIFFERENCE.search(name):
        raise InputError(f"{start}, and may be a difference, which converts otherwise. {advice}")
    return values * (source.factor / target.factor) + (source.zero - target.zero) / target.factor


def is_same_unit(first: str, second: str) -> bool:
    """Return True if two spellings mean the same unit of measure."""
    return _parse(first) == _parse(second)


def is_unit(text: str) -> bool:
    """Return True if the text is certainly a unit: all its words are, or one beside a slash is."""
    known = [_is_known(word) for word, _ in _factors(_spelling(text))]
    return bool(_UNIT_LIKE.search(text)) or (any(known) and (all(known) or "/" in text))


def _spelling(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-")
    text = re.sub(r"(?i)(?:°|\bdeg(?:rees?)?)[ ._]*([CFKR])\b", lambda m: m[1].upper(), text)
    text = re.sub(r"(?i)\b(bar|psi|[kM]Pa) ?\(?([ag])\)?$", r"\1\2", text.strip())
    return re.sub(r"\s*/\s*", "/", text.replace("**", "^"))


def _factors(spelling: str) -> Iterator[tuple[str, int]]:
    """Yield each word with its power. All that follows a slash divides, as in kJ/kg K."""
    for index, part in enumerate(spelling.split("/")):
        for word in re.split(r"[\s*·⋅.()]+|-(?!\d)", part):
            parts = _WORD_AND_POWER.fullmatch(word)
            power = 1
            if parts and _is_known(parts[1]):
                word, power = parts[1], int(parts[2] or 1)
            if word not in ("", "1"):
                yield word, -power if index else power


def _parse(text: str) -> _UnitOfMeasure:
    factors = list(_factors(_spelling(text)))
    factor = 1.0
    powers: Counter[str] = Counter()
    measures = set()
    for word, power in factors:
        unit = _lookup(word) or _UnitOfMeasure(1.0, {f"word {word}": 1})
        if len(factors) == 1 and power == 1:  # only alone does a temperature keep its zero
            return unit
        factor *= unit.factor**power
        powers.update({base: power * own for base, own in unit.dimension.items()})
        measures.add(str(sorted(unit.dimension.items())))
    dimension = {base: power for base, power in powers.items() if power}
    if not dimension:  # kg/kg is not mol/mol
        dimension = {f"ratio of {measure}": 1 for measure in measures}
    return _UnitOfMeasure(factor, dimension)


def _lookup(word: str) -> _UnitOfMeasure | None:
    """Look a word up, in any letter case (KPA) unless the case is ambiguous (mw).

    A capital M is never taken for milli, since ML and Mg are also a billion times mL and mg.
    """
    known_units = _known_units()
    if word in known_units or len(word) == 1:
        return known_units.get(word)
    alike = [key for key in known_units if key.casefold() == word.casefold()]
    if not alike or any(known_units[key] != known_units[alike[0]] for key in alike):
        return None
    return None if word.startswith("M") and _is_milli(alike[0]) else known_units[alike[0]]


def _is_known(word: str) -> bool:
    """Return True if the word is a listed unit, even if a capital M makes its prefix ambiguous."""
    return any(_lookup(spelling) for spelling in (word, re.sub("^M(?=.)", "m", word)))


def _is_milli(word: str) -> bool:
    known_units = _known_units()
    base = known_units.get(word[1:])
    return base is not None and known_units[word] == replace(
        base, factor=base.factor * _PREFIXES["m"]
    )


@cache
def _known_units() -> dict[str, _UnitOfMeasure]:
    from scipy import constants as si

    rankine = si.degree_Fahrenheit
    plain: list[tuple[str, _UnitOfMeasure]] = [
        ("K kelvin", _UnitOfMeasure(1.0, _TEMPERATURE)),
        ("C celsius", _UnitOfMeasure(1.0, _TEMPERATURE, si.zero_Celsius)),
        ("F fahrenheit", _UnitOfMeasure(rankine, _TEMPERATURE, si.zero_Celsius - 32 * rankine)),
        ("R rankine", _UnitOfMeasure(rankine, _TEMPERATURE)),
        ("sec second seconds", _UnitOfMeasure(1.0, _TIME)),
        ("min minute minutes", _UnitOfMeasure(si.minute, _TIME)),
        ("h hr hour hours", _UnitOfMeasure(si.hour, _TIME)),
        ("d day days", _UnitOfMeasure(si.day, _TIME)),
        ("t tonne tonnes", _UnitOfMeasure(si.metric_ton, _MASS)),
        ("lb lbm lbs", _UnitOfMeasure(si.pound, _MASS)),
        ("mole gmol gmole", _UnitOfMeasure(1.0, _AMOUNT)),
        ("kmole kgmol kgmole", _UnitOfMeasure(1e3, _AMOUNT)),
        ("lbmol lbmole", _UnitOfMeasure(1e3 * si.pound, _AMOUNT)),
        ("in inch", _UnitOfMeasure(si.inch, _LENGTH)),
        ("ft", _UnitOfMeasure(si.foot, _LENGTH)),
        ("cum", _UnitOfMeasure(1.0, _VOLUME)),
        ("cuft", _UnitOfMeasure(si.foot**3, _VOLUME)),
        ("bbl", _UnitOfMeasure(si.barrel, _VOLUME)),
        ("bara", _UnitOfMeasure(si.bar, _PRESSURE)),
        ("kPaa", _UnitOfMeasure(1e3, _PRESSURE)),
        ("atm", _UnitOfMeasure(si.atm, _PRESSURE)),
        ("psi psia", _UnitOfMeasure(si.psi, _PRESSURE)),
        ("mmHg torr", _UnitOfMeasure(si.torr, _PRESSURE)),
        ("Btu", _UnitOfMeasure(si.Btu, _ENERGY)),
        ("MMBtu", _UnitOfMeasure(1e6 * si.Btu, _ENERGY)),
        ("hp", _UnitOfMeasure(si.hp, _POWER)),
        ("cP", _UnitOfMeasure(1e-3, {"kg": 1, "m": -1, "s": -1})),
        ("% percent", _UnitOfMeasure(0.01, {})),
        ("fraction frac", _UnitOfMeasure(1.0, {})),
    ]
    prefixed: list[tuple[str, str, _UnitOfMeasure]] = [
        ("g", "kmμu", _UnitOfMeasure(1e-3, _MASS)),
        ("m", "kcmμu", _UnitOfMeasure(1.0, _LENGTH)),
        ("s", "m", _UnitOfMeasure(1.0, _TIME)),
        ("mol", "Mkmμu", _UnitOfMeasure(1.0, _AMOUNT)),
        ("L", "m", _UnitOfMeasure(si.liter, _VOLUME)),
        ("l", "m", _UnitOfMeasure(si.liter, _VOLUME)),
        ("Pa", "GMkhm", _UnitOfMeasure(1.0, _PRESSURE)),
        ("bar", "m", _UnitOfMeasure(si.bar, _PRESSURE)),
        ("N", "k", _UnitOfMeasure(1.0, {"kg": 1, "m": 1, "s": -2})),
        ("J", "GMkm", _UnitOfMeasure(1.0, _ENERGY)),
        ("Wh", "GMk", _UnitOfMeasure(si.hour, _ENERGY)),
        ("cal", "GMk", _UnitOfMeasure(si.calorie_IT, _ENERGY)),
        ("W", "GMkm", _UnitOfMeasure(1.0, _POWER)),
        ("A", "Mkm", _UnitOfMeasure(1.0, {"A": 1})),
        ("V", "km", _UnitOfMeasure(1.0, {**_POWER, "A": -1})),
        ("Hz", "k", _UnitOfMeasure(1.0, {"s": -1})),
    ]
    known_units = {word: unit for words, unit in plain for word in words.split()}
    for word, prefixes, unit in prefixed:
        known_units[word] = unit
        known_units |= {
            p + word: replace(unit, factor=unit.factor * _PREFIXES[p]) for p in prefixes
        }
    # Gauge pressures convert only among themselves, since the site's atmosphere is unknown.
    for word in ("bar", "psi", "kPa", "MPa"):
        known_units[f"{word}g"] = _UnitOfMeasure(known_units[word].factor, {"gauge": 1})
    return known_units
