"""Retrofit self-optimizing control (Ye, Cao, Yuan and Song), for any model with dynamics.

The model includes the plant's existing loops. Its inputs are the setpoints of those loops that are
free to move. `retrofit` runs the four steps, and each can be run alone.
"""

from surrogate.retrofit.global_soc import Choice, choose
from surrogate.retrofit.procedure import Retrofit, retrofit
from surrogate.retrofit.simc_tuning import design_layer
from surrogate.retrofit.steady_state_loss import Assessment, assess

__all__ = ["Assessment", "Choice", "Retrofit", "assess", "choose", "design_layer", "retrofit"]
