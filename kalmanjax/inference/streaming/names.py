"""What a saved stream calls its arrays. The names are the format's, and never follow the code."""

from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import PyTree

# For each class, a name for each field in order: today's, and that of version 1.
NAMES = {
    "Carry": ("- clock key -", "- clock key -"),
    "Cursor": (
        "state row log_likelihood log_likelihood_error status failed_at",
        "state row log_likelihood rounding status failed_at",
    ),
    "Row": ("index t gap u y censored anchor",) * 2,
    "Factor": ("factor variances cross_terms infinite_variances", "columns weights slack diffuse"),
    "GaussianState": ("mean covariance backward", "mean cov link"),
    "BackwardKernel": ("offset gain covariance", "offset gain noise"),
    "EnsembleState": ("members forecast inflation",) * 2,
    "ParticleState": (
        "particles log_weights lineages unmoved gaussians parents",
        "particles log_weights founders still laws parents",
    ),
    "Components": ("gaussians log_weights",) * 2,
    "Window": ("rows path arrivals estimate", "rows path arrivals latest"),
    "GatedState": ("inner rejected",) * 2,
    "LagWindow": ("inner window", "state latest"),
    "AdaptiveState": (
        "inner derivatives log_factors information rows_taken",
        "inner slopes log_factors information taken",
    ),
    "DualState": ("states parameters row derivatives", "states parameters row slopes"),
    "InputState": ("estimate row", "belief row"),
    "InputEnsemble": ("members effects unknown",) * 2,
    "Sliding": ("mean duration",) * 2,
}


def named_leaves(tree: PyTree, version: int, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each array with its dotted name. A state of the user's own keeps the names of its fields."""
    if jax.tree_util.all_leaves([tree]):
        yield prefix[:-1], tree
        return
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    if type(tree).__module__.startswith("kalmanjax.") and type(tree).__name__ in NAMES:
        names = NAMES[type(tree).__name__][version == 1].split()
    for name, (_, child) in zip(names, children, strict=True):
        yield from named_leaves(child, version, prefix + ("" if name == "-" else f"{name}."))
