"""What users write (`Model`, `Data`), and the view of it that estimators get (`System`)."""

from .data import Data
from .definition.model import Model
from .distributions.gaussian import Gaussian
from .distributions.parameters import Param
from .dosing.doses import Doses
from .dosing.routes import Route
from .dynamics.events import Event
from .dynamics.kinds import ODE, Discrete
from .functions import Linear, NonAdditive
from .maps.base import Linearisation, NoisyMap
from .maps.observation import Observation
from .records.rows import Row, Step
from .spaces.product import Product
from .status import EstimationError, Status
from .system.resolve import resolve
from .system.system import System
