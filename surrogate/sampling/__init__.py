"""Design of experiments, and the parallel, journaled solution of a model at the design points."""

from surrogate.sampling.designs import grid, latin_hypercube, sobol
from surrogate.sampling.runner import Runner
from surrogate.sampling.samples import Samples, SamplingError, axes, sample

__all__ = [
    "Runner",
    "Samples",
    "SamplingError",
    "axes",
    "grid",
    "latin_hypercube",
    "sample",
    "sobol",
]
