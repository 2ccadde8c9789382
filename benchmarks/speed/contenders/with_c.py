"""The limit: a filter in C, compiled for this processor."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

_SOURCES = {"lorenz63": "l63.c", "lorenz96": "l96.c"}


def prepare(work, problem, y):
    source, library = Path(__file__).with_name(_SOURCES[work.problem]), Path("filter.so").absolute()
    flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-DN={work.size}"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).log_likelihood
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    function.argtypes = [ctypes.c_long, ctypes.c_double, *[array] * 6]
    function.restype = ctypes.c_double
    arrays = y, problem.theta, problem.Q, problem.R, problem.mean, problem.variance
    return lambda: [function(len(y), problem.gap, *arrays)]
