"""Find the minimum of an objective, and check it."""
