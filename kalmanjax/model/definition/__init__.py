"""A model as its user writes it."""
