"""Check a model against its data."""

from .verdicts import Check, Diagnostics, diagnose
