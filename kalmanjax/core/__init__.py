"""The interface of a method, the loop that drives it, and the base of wrappers."""

from .estimator import Estimator
from .loop import Result, Task
from .reports import Moments, Report
from .wrapper import Wrapper

__all__ = ["Estimator", "Moments", "Report", "Result", "Task", "Wrapper"]
