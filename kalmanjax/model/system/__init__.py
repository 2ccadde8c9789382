"""A model as estimators see it: checked, in coordinates, and with any added states."""
