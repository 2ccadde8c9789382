"""Ready models, and two small data sets.

Each model comes with the noise and the prior of the study that it is taken from. Change them
with `Model.replace`.
"""

from collections.abc import Callable

from ..model import Model
from .chaotic import lorenz63, lorenz63_shift, lorenz63_sparse, lorenz96, lorenz1960
from .datasets import nile_data, pelts_data
from .engineering import induction_motor, local_level, scalar_decay, unstable_linear, van_der_pol
from .navigation import navigator
from .orientation import attitude, attitude_data
from .physiology import autoregulation, s_system, ultradian
from .populations import hiv, logistic, logistic_noisy, predator_prey

__all__ = [
    "attitude",
    "attitude_data",
    "autoregulation",
    "hiv",
    "induction_motor",
    "local_level",
    "logistic",
    "logistic_noisy",
    "lorenz1960",
    "lorenz63",
    "lorenz63_shift",
    "lorenz63_sparse",
    "lorenz96",
    "models",
    "navigator",
    "nile_data",
    "pelts_data",
    "predator_prey",
    "s_system",
    "scalar_decay",
    "ultradian",
    "unstable_linear",
    "van_der_pol",
]


def models() -> dict[str, Callable[[], Model]]:
    """The function that builds each model, by name. `attitude` needs readings, and is left out."""
    others = ("models", "attitude")
    names = [name for name in __all__ if name not in others and not name.endswith("_data")]
    return {name: globals()[name] for name in names}
