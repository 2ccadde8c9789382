"""Fits with random effects: their time, their growth with the subjects, and their coverage."""
