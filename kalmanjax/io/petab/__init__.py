"""Fitting problems from PEtab files."""
