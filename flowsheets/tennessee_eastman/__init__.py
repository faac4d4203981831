"""The Tennessee Eastman plant of Downs and Vogel (Comput. Chem. Eng. 17, 1993), under control.

The balances keep the benchmark's units: h, lbmol, ft3, mmHg, degC and MMBtu.
"""

from flowsheets.tennessee_eastman.control import SCENARIOS, SCHEDULE, controlled_plant

__all__ = ["SCENARIOS", "SCHEDULE", "controlled_plant"]
