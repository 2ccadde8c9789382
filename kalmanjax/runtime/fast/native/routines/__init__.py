"""The costly routines of `linalg` as vectorised loops, for matrices too large to write out."""

from .gram_schmidt import orthogonalise
from .rows import exact_product
from .serial import condition_serially
