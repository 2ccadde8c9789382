"""Which of the truth's states and outputs a model's own stand for."""

import equinox as eqx
import numpy as np

from ...model import System

Names = tuple[str, ...]
Places = tuple[int, ...]


class Matching(eqx.Module):
    """The states that are scored, and the outputs that a model is given."""

    # The scored entries of the tangent, as the model names them.
    names: Names = eqx.field(static=True)
    scored: Places = eqx.field(static=True)  # Their places there.
    own: Places = eqx.field(static=True)  # The places of the scored states in the model's point.
    true: Places = eqx.field(static=True)  # Their places in the truth's.
    # The place of each of the model's outputs among the truth's.
    outputs: Places = eqx.field(static=True)
    n_outputs: int = eqx.field(static=True)

    def __init__(self, system: System, truth: System) -> None:
        states = _paired(system.state_names, truth.state_names, "x")
        if not states:
            raise ValueError(
                f"the model has states {system.state_names}, but the truth has "
                f"{truth.state_names}: give those to compare the same names, with states="
            )
        outputs = _paired(system.output_names, truth.output_names, "y")
        if len(outputs) < len(system.output_names):
            raise ValueError(
                f"the model has outputs {system.output_names}, but the truth has "
                f"{truth.output_names}: name each as the truth does, with outputs="
            )
        known = np.isin(np.arange(system.space.size), list(states))
        self.scored = tuple(np.flatnonzero(system.space.whole(known)).tolist())
        self.names = tuple(system.space.tangent_names[i] for i in self.scored)
        self.own, self.true = tuple(states), tuple(states.values())
        self.outputs, self.n_outputs = tuple(outputs.values()), system.n_outputs


def _paired(own: Names, true: Names, letter: str) -> dict[int, int]:
    """By place if the counts agree and no name contradicts that, and otherwise by name."""
    unnamed = any(
        names == tuple(f"{letter}{i}" for i in range(len(names))) for names in (own, true)
    )
    places = {} if unnamed else {name: i for i, name in enumerate(true)}
    shared = {i: places[name] for i, name in enumerate(own) if name in places}
    if len(own) == len(true) and all(i == j for i, j in shared.items()):
        return {i: i for i in range(len(own))}
    return shared
