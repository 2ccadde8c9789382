"""Covariances as factors, and their derivatives. Nothing here knows about filters."""

from .arithmetic import (
    all_finite,
    divide,
    drop_rounding,
    exact_matmul,
    is_zero,
    matmul,
    safe_sqrt,
    solve_unit_lower,
)
from .conditioning import Conditional, condition, log_density, whitened_log_density
from .derivative import value_and_jacobian, with_derivative_of
from .factor import Covariance, Diagonal, Factor, Spread, add, block_diagonal, dense, variances
from .factorise import factorise
from .triangle import triangularise

__all__ = [
    "Conditional",
    "Covariance",
    "Diagonal",
    "Factor",
    "Spread",
    "add",
    "all_finite",
    "block_diagonal",
    "condition",
    "dense",
    "divide",
    "drop_rounding",
    "exact_matmul",
    "factorise",
    "is_zero",
    "log_density",
    "matmul",
    "safe_sqrt",
    "solve_unit_lower",
    "triangularise",
    "value_and_jacobian",
    "variances",
    "whitened_log_density",
    "with_derivative_of",
]
