"""Doses: the table that a series holds, what a model does to them, and when each one acts."""
