"""Compiles a small program to machine code, with every entry of its arrays a scalar of its own.

`expand` turns the program into a `graph` of scalar operations, from which the zeros and ones of
triangles, identities and Jacobians drop out. `emit` writes that as LLVM's assembly, with the runs
of a batch along the vector lanes, and `link` makes it a call that XLA can place. XLA itself takes
ten times as long to compile such a graph, and repeats most of its work when it fuses it.
"""

from .batch import cores
from .expand import LARGEST_ARRAY
from .likeness import free_rows
from .link import HAS_RECENT_LLVM, load_handler, objects, processor
from .stages import compiled, without_jax
