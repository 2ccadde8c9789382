"""Estimate the states, parameters and noise of a dynamical system from noisy measurements."""

import lazy_loader as _lazy_loader

from . import precision as _precision

# The public names are listed in __init__.pyi. They load on first use, so that the command line
# can answer without waiting for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
