"""Iterate a Gauss-Newton step to its fixed point, without needing a cost to compare."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import all_finite, divide, matmul, with_derivative_of
from ...linalg.derivative import of_moving
from ...model import Status
from ...model.status import Code, fails, first_failure
from ...runtime import chosen

Path = Float[Array, "rows n"]

_SHORTEST, _LONGEST = 1e-3, 4.0


class _Progress(NamedTuple):
    """`trial` lies `length` times `step` beyond `base`, the last point that could be improved."""

    trial: Path
    base: Path
    step: Path
    length: Float[Array, ""]
    size: Float[Array, ""]


def relax(
    improve: Callable[[Path], tuple[Path, Path, Code]],
    start: Path,
    ends: tuple[Path, Path],
    iterations: int,
) -> tuple[Path, Code]:
    """The path that `improve` leaves in place.

    The length of each step follows Aitken's secant rule, which damps an oscillation and hastens a
    crawl. A trial that fails is taken back by half.

    Args:
        improve: From a path, the full step, a scale for each entry of it, and a status.
        start: The first path.
        ends: The bounds of a path.
        iterations: The most calls of `improve`.
    """
    closed = jax.make_jaxpr(improve)(start)

    def step_for(operands: Sequence[Array], path: Path) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, operands, path)

    fixed, start, ends = lax.stop_gradient((closed.consts, start, ends))
    path, status = _iterate(functools.partial(step_for, fixed), start, ends, iterations)
    return _with_derivatives(step_for, closed.consts, path), status


def _with_derivatives(step_for: Callable, operands: Sequence[Array], path: Path) -> Path:
    """`path`, with the first and second derivatives that keep its step zero.

    Those of the iteration itself would not do: its lengths are chosen for the value alone.
    """

    @jax.custom_jvp
    def solution(path: Path, *operands: Array) -> Path:
        return path

    def derivative(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Path, Path]:
        path, *operands = primals
        fixed = lax.stop_gradient(operands)
        jacobian, scale = jax.jacfwd(lambda x: step_for(fixed, x)[:2], has_aux=True)(path)
        scale = jnp.ravel(jnp.where(scale > 0, scale, 1))
        inverse = jnp.linalg.inv(jacobian.reshape(path.size, -1) * scale[None] / scale[:, None])

        def moved(*changed: Array) -> Path:
            def newton(x: Path, _: None) -> tuple[Path, None]:
                step = step_for(changed, x)[0]
                return x - (scale * matmul(inverse, jnp.ravel(step) / scale)).reshape(x.shape), None

            # Each step makes one more order of derivative exact.
            return with_derivative_of(path, lax.scan(newton, path, None, length=2)[0])

        return jax.jvp(*of_moving(moved, operands, tangents[1:]))

    solution.defjvp(derivative, symbolic_zeros=True)
    return solution(path, *operands)


def _iterate(
    improve: Callable[[Path], tuple[Path, Path, Code]],
    start: Path,
    ends: tuple[Path, Path],
    iterations: int,
) -> tuple[Path, Code]:
    tolerance = tol.HORIZON(start)

    def attempt(carry: tuple[_Progress, Code, Array]) -> tuple[_Progress, Code, Array]:
        now, _, count = carry
        step, scale, status = improve(now.trial)
        new, old = (divide(each, scale) for each in (step, now.step))
        bend = divide(jnp.sum(old * (old - new)), jnp.sum((old - new) ** 2))
        length = jnp.where(bend > 0, now.length * bend, jnp.minimum(2 * now.length, 1))
        length = jnp.clip(length, _SHORTEST, _LONGEST)
        size = jnp.max(jnp.abs(new))
        ahead = _Progress(jnp.clip(now.trial + length * step, *ends), now.trial, step, length, size)
        back = now._replace(trial=(now.base + now.trial) / 2, length=now.length / 2)
        status = first_failure(status, fails(~all_finite(step), Status.UPDATE_NOT_FINITE))
        return chosen(status == Status.OK, ahead, back), status, count + 1

    def goes_on(carry: tuple[_Progress, Code, Array]) -> Array:
        now, _, count = carry
        hopeless = (count > 0) & jnp.isinf(now.size)
        return (now.size > tolerance) & (count < iterations) & ~hopeless

    one = jnp.ones((), start.dtype)
    first = _Progress(start, start, jnp.zeros_like(start), one, one * jnp.inf)
    end, status, _ = lax.while_loop(goes_on, attempt, (first, jnp.int32(0), jnp.int32(0)))
    # An adaptive ODE solver may leave steps of about its own tolerance, which do no harm.
    status = jnp.where(end.size <= tolerance**0.5, 0, first_failure(status, Status.NOT_CONVERGED))
    return jnp.clip(end.base + end.step, *ends), status
