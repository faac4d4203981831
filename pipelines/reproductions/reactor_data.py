"""Operating data and true losses of the reactor that both papers on data use."""

import numpy as np

from flowsheets import cstr
from surrogate import Runner
from surrogate._arrays import Array
from surrogate.generation import controlled_variables
from surrogate.model import optimize
from surrogate.sampling import sample

MEASUREMENTS = ("C_A", "C_B", "T", "T_i")
NOISE = np.array([0.01, 0.01, 0.5, 0.5])  # uniform, plus and minus
FEEDS = np.array([(0.5, 0.0), (1.5, 0.5)])  # the lowest and the highest C_A_in and C_B_in

FIXED_T_I = np.array([0.0, 0.0, 0.0, 1.0])  # the H that leaves the input where it is
_FEED_LEVELS = 20

OperatingData = dict[str, Array]


class ReactorExperiments:
    """The stirred reactor as a source of operating data, with a table of its true losses."""

    def __init__(self, runner: Runner) -> None:
        self.model = cstr.reactor()
        self._runner = runner
        self.nominal = optimize(self.model).values
        free = {"T_i_sp": (300, 500)}
        self._open_loop = controlled_variables(self.model, controlled="inputs", setpoints=free)
        self._optimal = controlled_variables(self.model, method="optimal")
        # Steady states over the whole range of T_i, for 400 feeds spread evenly over theirs.
        cells = np.indices((_FEED_LEVELS, _FEED_LEVELS)).reshape(2, -1).T
        feeds = FEEDS[0] + (cells + 0.5) / _FEED_LEVELS * np.ptp(FEEDS, axis=0)
        inlets = np.linspace(340, 500, 161)  # K, in steps of 1
        outputs = self.run(
            np.c_[np.repeat(feeds, len(inlets), axis=0), np.tile(inlets, len(feeds))]
        )
        self._steady_states = {
            key: values.reshape(len(feeds), -1) for key, values in outputs.items()
        }
        self._steady_states["loss"] = (
            self._steady_states["J"] - self.run_optimally(feeds)["J"][:, None]
        )

    def run(self, points: Array) -> OperatingData:
        """Return the steady states at rows of (C_A_in, C_B_in, T_i)."""
        return sample(self.model, self._open_loop, points, runner=self._runner).outputs

    def run_optimally(self, feeds: Array) -> OperatingData:
        """Return the optimal steady states at rows of (C_A_in, C_B_in)."""
        return sample(self.model, self._optimal, feeds, runner=self._runner).outputs

    def step_tests(self) -> OperatingData:
        """Return the nominal steady state, and those with T_i 1 K below and above it."""
        return self.run(np.array([(1, 0, self.nominal["T_i"] + step) for step in (-1, 0, 1)]))

    def losses(self, h: Array) -> Array:
        """Return the loss at each feed, with c = h y kept at its nominal value.

        T_i takes the value nearest to its nominal one that achieves this. If none does, T_i brings
        c as close as it can.
        """
        error = sum(
            x * (self._steady_states[key] - self.nominal[key]) for key, x in zip(MEASUREMENTS, h)
        )
        distance = np.abs(self._steady_states["T_i"][0] - self.nominal["T_i"])
        losses = []
        for e, loss in zip(np.asarray(error), self._steady_states["loss"]):
            crossings = np.flatnonzero(e[:-1] * e[1:] <= 0)
            if crossings.size:
                k = crossings[distance[crossings].argmin()]
                losses.append(loss[k] + (loss[k + 1] - loss[k]) * e[k] / (e[k] - e[k + 1]))
            else:
                losses.append(loss[np.abs(e).argmin()])
        return np.array(losses)


def add_noise(data: OperatingData, rng: np.random.Generator) -> OperatingData:
    """Return the data with uniform noise on the measurements."""
    rows = len(data["J"])
    return data | {k: data[k] + rng.uniform(-x, x, rows) for k, x in zip(MEASUREMENTS, NOISE)}
