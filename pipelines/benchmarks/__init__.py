"""Speed benchmarks, each as a ratio to a baseline: ``python -m pipelines.benchmarks``.

docs/performance.md has the method.
"""

from soc_surrogate import bundled

bundled.pin("flowsheets")  # or a user's folder of that name would be timed instead
