"""Retrofit self-optimizing control (Ye, Cao, Yuan and Song), for any model with dynamics.

The model includes the plant's existing loops, and its inputs are those of their setpoints that are
free to move. `retrofit` runs the four steps, and each can be run alone.
"""

from surrogate.retrofit.assessment import Assessment, assess
from surrogate.retrofit.procedure import Retrofit, retrofit
from surrogate.retrofit.selection import Choice, choose
from surrogate.retrofit.tuning import design_layer

__all__ = ["Assessment", "Choice", "Retrofit", "assess", "choose", "design_layer", "retrofit"]
