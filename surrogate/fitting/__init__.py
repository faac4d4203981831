"""B-splines and sparse polynomials, and the Surrogate that holds one."""

from surrogate.fitting.forms import fit
from surrogate.fitting.surrogate import Surrogate, load

__all__ = ["Surrogate", "fit", "load"]
