"""The distributions of noise, measurements, first states and parameters."""
