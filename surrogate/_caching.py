"""A cached property that takes no lock, as that of Python 3.12 and later.

Python 3.11 holds a lock while it computes the value. A thread that gives up the CasADi lock
meanwhile cannot get it back from another that waits for the same property, and both hang.
"""

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """`functools.cached_property` without its lock. Two threads may both compute the value."""

        def __init__(self, func):
            super().__init__(func)
            self.lock = nullcontext()
