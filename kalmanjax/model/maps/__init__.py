"""Noisy functions of the state: the transitions and observations that estimators are given."""
