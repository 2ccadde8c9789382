"""A package for each family of methods."""
