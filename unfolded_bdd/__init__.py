"""Track time-varying massive-MIMO channels from few pilots."""

from unfolded_bdd.errors import InputError
from unfolded_bdd.frontend.records import Estimate
from unfolded_bdd.io.states import load_state, save_state
from unfolded_bdd.loading import load_tracker

__version__ = "0.1.0"
__all__ = ["Estimate", "InputError", "load_state", "load_tracker", "save_state"]
