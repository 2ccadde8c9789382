"""Random effects: parameters that vary between subjects, and are integrated out."""
