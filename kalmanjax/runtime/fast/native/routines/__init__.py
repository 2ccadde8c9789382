"""Matrix algebra as vectorised loops, which take as long to compile at any size.

Each function takes tables and gives tables, or None where written-out scalars would be better.
The tests hold them equal to the definitions in `linalg`.
"""

from .cholesky import cholesky
from .gram_schmidt import orthogonalise
from .product import dot_general, exact_product
from .running import RUNNING_ROUTINES
from .serial import condition_serially
from .substitution import triangular_solve

ROUTINES = RUNNING_ROUTINES | {
    function.__name__: function
    for function in (
        cholesky,
        condition_serially,
        dot_general,
        exact_product,
        orthogonalise,
        triangular_solve,
    )
}
