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
