"""Find the minimum of an objective, and check it: on the host or inside JAX, by the same code."""
