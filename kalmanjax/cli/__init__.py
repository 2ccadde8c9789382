"""The command line.

What loads before a command runs imports neither JAX nor NumPy, so that help is quick.
"""

import atexit
import gc

from .app import app


def main() -> None:
    """Run the command that `sys.argv` names."""
    # Searching the libraries' objects for garbage, as they load and at the exit, takes 0.7 s.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    app(prog_name="kalmanjax")
