"""Comparison with IDAES's surrogates, OMLT and SMT: ``python -m pipelines.peers``.

docs/comparison.md has the method. Only `tools.py` needs the peers to be installed.
"""

from soc_surrogate import bundled

bundled.pin("flowsheets")  # or a user's folder of that name would be measured instead
