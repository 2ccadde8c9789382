"""Smoothers that build on a filter: iterated, fixed-lag and parallel."""
