"""The random choice of a plant's units, recycles, envelope and constraints."""

import itertools
from dataclasses import replace

import numpy as np

from flowsheets.random_plants.plant import RandomPlant
from flowsheets.random_plants.program import PlainProgram
from flowsheets.random_plants.units import KINDS, REACTORS, SEPARATORS

_MAX_RECYCLES = 3
_MIN_PROFIT = 20.0  # $/h, against 60 for the feed
_NOMINAL = {"feed": 10.0, "product price": 25.0, "energy price": 1.0, "activity": 1.0}


def random_plant(seed: int) -> RandomPlant:
    """Return the plant of this seed: the first one drawn that Ipopt solves at a profit."""
    random = np.random.default_rng(seed)
    for _ in itertools.count():
        plant = _draw_without_caps(seed, random)
        program = PlainProgram(plant)
        optimum = program.solve({}, program.guess)
        if optimum is None or optimum.profit < _MIN_PROFIT:
            continue
        # A cap near its value at the optimum is active in a part of the envelope.
        values = program.capped_values(optimum.x)
        names = random.choice(list(values), random.integers(1, 4), replace=False).tolist()
        plant = replace(plant, caps={k: values[k] * random.uniform(0.95, 1.1) for k in names})
        if PlainProgram(plant).solve({}, optimum.x):
            break
    return plant


def _draw_without_caps(seed: int, random: np.random.Generator) -> RandomPlant:
    count = int(random.integers(3, 11))
    kinds = [KINDS[k] for k in random.integers(len(KINDS), size=count)]
    first, second = np.sort(random.choice(count, 2, replace=False))
    kinds[first] = REACTORS[random.integers(len(REACTORS))]
    kinds[second] = SEPARATORS[random.integers(len(SEPARATORS) - 1)]  # which is no splitter
    names = [f"{kind.__name__}{number}" for number, kind in enumerate(kinds, 1)]

    sources = [k for k, kind in enumerate(kinds) if kind in SEPARATORS and k > first]
    recycled = random.permutation(sources)[: random.integers(_MAX_RECYCLES + 1)]
    recycles = {names[k]: names[random.integers(k)] for k in recycled}

    nominal = _NOMINAL | {"impurity": random.uniform(0.02, 0.08)}
    given = {name: (value, value, value) for name, value in nominal.items()}
    others = random.choice(list(nominal)[1:], random.integers(2, 5), replace=False).tolist()
    for name in ["feed", *others]:
        value, spread = nominal[name], random.uniform(0.2, 0.3)
        given[name] = value, (1 - spread) * value, (1 + spread) * value
    T, swing, P = random.uniform(320, 350), 10.0 * random.integers(2), random.uniform(4, 7)
    given |= {"feed temperature": (T, T - swing, T + swing), "feed pressure": (P, P, P)}
    return RandomPlant(seed, dict(zip(names, kinds)), recycles, given, {})
