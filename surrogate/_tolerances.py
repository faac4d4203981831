"""The numerical tolerances that the whole library shares. Each is relative to a value's scale.

A threshold that belongs to one algorithm stands at the top of that algorithm's module.
"""

# One evaluation of a formula loses a few of the last digits. No value has less noise than this.
EVALUATION_ERROR = 1e-14
# A long sum, a factorization or an eigenvalue. A smaller difference is no difference.
ROUND_OFF = 1e-12
# A steady state from Newton's method, whose last step is below 1e-8 and converges quadratically.
SOLVE_ACCURACY = 1e-9
# An optimum, whose KKT conditions are met to this. It may lie this far beyond a bound.
OPTIMUM_ACCURACY = 1e-7
# An interior-point method stops inside an active constraint. A smaller margin counts as active.
ACTIVE_MARGIN = 1e-6
# Two answers that were found in different ways, each to the accuracy of an optimum, are the same.
SAME_POINT = 1e-5

# Standard deviations. A smaller difference cannot be told from noise.
NOISE_MARGIN = 4
# Standard deviations. Noise alone spans this range over many points.
NOISE_RANGE = 6
