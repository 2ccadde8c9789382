"""The search for one subject's mode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ... import tolerances as tol
from ...core.trees import taken
from ...linalg import all_finite, divide, factorise, matmul, safe_sqrt
from ...linalg.inverse import inverse
from ...runtime import chosen
from .local import Local, Matrix, Vector

_MOST_STEPS = 200
# In standard deviations of the effects.
_FIRST_REACH, _TIMING_STARTS = 2.0, (0.0, -2.0, -1.0, 1.0, 2.0)


class _Search(NamedTuple):
    """In the standardised effects `b`, with `phi = mu + L b`. It climbs `l - |b|^2 / 2`."""

    b: Vector
    height: Array
    gradient: Vector
    curvature: Matrix
    step: Vector  # Newton's, which is tried as far as `share`.
    share: Array
    reach: Array
    trials: Array

    @property
    def promise(self) -> Array:
        """The square of the next trial's length, in standard errors."""
        return self.share**2 * jnp.sum(self.gradient * self.step, axis=-1)

    @property
    def next(self) -> Vector:
        return self.b + self.share * self.step

    @property
    def is_found(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.height) & (self.promise < tol.MODE_GAIN)

    @property
    def goes_on(self) -> Bool[Array, ""]:
        is_open = jnp.isfinite(self.height) & (self.promise > tol.MODE_FOUND())
        return (self.trials == 0) | (is_open & (self.trials < _MOST_STEPS))


def highest(
    local: Callable[[Vector, Array], Local], mean: Vector, between: Matrix, is_timing: np.ndarray
) -> tuple[Vector, Array]:
    """The mode and its distance.

    A sample from before a dose arrives is blind to its lag, so each stretch between samples may
    hold a mode. Effects that time a dose are therefore also started on either side.
    """
    factor = factorise(between)
    root = factor.columns * safe_sqrt(factor.weights)[None]
    climb = functools.partial(_climbed, local, mean, root)
    if is_timing.any():
        along = jnp.sum(root[is_timing], axis=0)
        along = divide(along, safe_sqrt(jnp.sum(along**2)))
        ends = lax.map(climb, jnp.asarray(_TIMING_STARTS, along.dtype)[:, None] * along[None])
        end = taken(ends, jnp.argmax(jnp.where(ends.is_found, ends.height, -jnp.inf)))
        # At a kink the curvature has two values, and rounding must not choose between them.
        b = end.next - along * tol.OFF_A_KINK * (jnp.sum(end.gradient**2) > tol.PINNED)
    else:
        b = (end := climb(jnp.zeros_like(mean))).next
    b = jnp.where(end.is_found, b, 0)
    return mean + matmul(root, b), jnp.where(end.is_found, jnp.sum(b**2), jnp.nan)


def _climbed(
    local: Callable[[Vector, Array], Local], mean: Vector, root: Matrix, start: Vector
) -> _Search:
    """Fisher scoring, which BFGS corrects."""
    identity = jnp.eye(len(mean))

    def take(now: _Search) -> _Search:
        moved, b = now.share * now.step, now.next
        found = local(mean + matmul(root, b), now.goes_on)
        height, gradient = found.total - jnp.sum(b**2) / 2, matmul(root.T, found.gradient) - b
        fisher = identity + matmul(matmul(root.T, found.information), root)
        is_near = (now.trials > 0) & (now.promise < tol.MODE_NEAR)
        curvature = _secant(
            jnp.where(is_near, now.curvature, fisher), moved, now.gradient - gradient
        )
        spread = inverse(curvature)[0]
        step = matmul(spread, gradient)
        # Near the end the height is too coarse to judge a step, but its gradient is not.
        promise, blur = jnp.sum(gradient * step), tol.MODE_BLUR() * (1 + jnp.abs(height))
        is_flatter = (height > now.height - blur) & (promise < jnp.sum(now.gradient * now.step))
        is_better = (height > now.height + blur) | is_flatter
        is_better = (is_better & jnp.isfinite(height + promise)) | (now.trials == 0)
        length = jnp.max(jnp.abs(moved))
        reach = jnp.where(is_better, jnp.maximum(now.reach, 4 * length), length / 4)
        found = _Search(b, height, gradient, curvature, step, now.share, reach, now.trials)
        # A step that fails across a kink still shows which way that runs.
        wiser = now._replace(curvature=curvature, step=matmul(spread, now.gradient))
        now = chosen(is_better, found, chosen(is_near & all_finite(wiser), wiser, now))
        share = jnp.minimum(1, reach / jnp.max(jnp.abs(now.step)))
        return now._replace(share=share, reach=reach, trials=now.trials + 1)

    zero, none = jnp.zeros((), mean.dtype), jnp.zeros_like(mean)
    first = _Search(start, zero, none, identity, none, zero, zero + _FIRST_REACH, jnp.int32(0))
    return lax.while_loop(lambda now: now.goes_on, take, first)


def _secant(curvature: Matrix, moved: Vector, change: Vector) -> Matrix:
    """BFGS's update, where the step shows a curvature that is positive."""
    expected = matmul(curvature, moved)
    seen, thought = jnp.sum(moved * change), jnp.sum(moved * expected)
    is_usable = (seen > thought / 100) & (thought > 0)
    seen, thought = jnp.where(is_usable, jnp.stack([seen, thought]), 1)
    update = jnp.outer(change, change) / seen - jnp.outer(expected, expected) / thought
    return curvature + jnp.where(is_usable, update, 0)
