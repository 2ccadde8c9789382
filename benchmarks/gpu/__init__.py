"""Check and time the GPU path. See `python -m benchmarks.gpu --help`."""
