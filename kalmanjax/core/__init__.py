"""The interface of a method, the loop that drives it, and the base of wrappers."""

from .estimator import Estimator
from .loop import Result, Task
from .reports import Key, Moments, Predicted, Report, Updated
from .wrapper import Wrapper
