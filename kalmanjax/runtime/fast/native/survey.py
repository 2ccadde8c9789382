"""What can be told of a program from its equations, before it is expanded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from ..programs import Program, equations
from .graph import Rolling

# Past about this many scalar operations, even short arrays stay in loops.
_MOST_WRITTEN_OUT = 20_000
# These write out a filter of up to 11 states, and a smoother of up to 8.
_FOR_A_BATCH, _MOST_COLUMNS = Rolling(2000, 17, 2000), 22
_LONG_BODY = 1000  # In equations.

_ARITHMETIC = ("add", "add_any", "div", "mul", "orthogonalise", "reduce_sum", "select_n", "sub")


def avals(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def is_long_scan(equation: JaxprEqn) -> bool:
    """Whether it is a scan whose steps are mostly a solver's loop."""
    if equation.primitive.name != "scan":
        return False
    names = [each.primitive.name for each, _ in equations(equation.params["jaxpr"])]
    return len(names) > _LONG_BODY and "while" in names


def rolling(program: Program, is_large_batch: bool) -> Rolling:
    """Scalars suit a program whose factorisations are written out, unless they would be many.

    The lanes of a large batch fill every vector anyway, so there they suit larger factors too.
    """
    found = [each for each, _ in equations(program) if each.primitive.name in _ARITHMETIC]
    sizes = np.array([max(x.size for x in avals([*e.invars, *e.outvars])) for e in found])
    factors = [avals(e.invars)[0].shape for e in found if e.primitive.name == "orthogonalise"]
    largest = max((x[0] if len(x) == 2 else np.inf for x in factors), default=np.inf)
    choices = [Rolling(400)] * (largest < Rolling().fewest_variables) + [Rolling(64)]
    is_narrow = is_large_batch and all(x[-1] <= _MOST_COLUMNS for x in factors)
    if is_narrow and largest < _FOR_A_BATCH.fewest_variables:
        choices.insert(0, _FOR_A_BATCH)
    fitting = (x for x in choices if sizes[sizes < x.fewest_to_store].sum() <= _MOST_WRITTEN_OUT)
    return next(fitting, Rolling())


def is_implicit(program: Program) -> bool:
    return any(each.primitive.name == "custom_linear_solve" for each, _ in equations(program))


def needed(jaxpr: Any) -> list[tuple[JaxprEqn, Sequence[Any]]]:
    """The equations and their operands, without the formulas that only derivatives follow."""
    live, found = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            atoms = equation.invars[
                : 1 if equation.primitive.name == "with_derivative_of" else None
            ]
            live.update(map(id, atoms))
            found.append((equation, atoms))
    return found[::-1]
