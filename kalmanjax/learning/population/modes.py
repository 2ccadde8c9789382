"""Each subject's most probable parameters, and their derivatives.

On their unbounded scale a subject's parameters are `phi ~ N(mu, Omega)`, and its data has the
log-likelihood `l(w, phi)` for the other values `w`. With `g = dl/dphi`, the mode solves

    phi = mu + Omega g        (I - Omega g_phi) dphi = dmu + dOmega g + Omega g_w dw

No inverse or root of `Omega` appears, so the derivatives hold where a variance is zero too. All
are taken in forward mode, as a batch of directions through one compiled loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ... import tolerances as tol
from ...core.trees import flattened, taken
from ...linalg import all_finite, divide, factorise, matmul, safe_sqrt
from ...linalg.inverse import inverse
from ...model import Data
from ...model.leaves import with_fields
from ...runtime import chosen, fast_path, forward_mode_only, single_kernel
from ..sensitivity import Terms, fisher_rows, innovation_slopes

Vector, Matrix = Float[Array, " k"], Float[Array, "k k"]

_MOST_STEPS = 200
# In standard deviations of the effects.
_FIRST_REACH, _TIMING_STARTS = 2.0, (0.0, -2.0, -1.0, 1.0, 2.0)
# Runs of the filter that are taken at once. Subjects wait for the slowest among them.
_RUNS_AT_ONCE = {"cpu": 2048}
_RUNS_ON_AN_ACCELERATOR, _MOST_ROWS_AT_ONCE = 2**16, 2**21


class Subject(NamedTuple):
    data: Data
    own: dict[str, PyTree]  # The values that it has for itself.


class Scored(NamedTuple):
    """A subject's log-likelihood and its terms, or their slopes along a last axis."""

    total: Array
    terms: Terms


Score = Callable[[Subject, Vector], Scored]


class Local(NamedTuple):
    """A subject's log-likelihood near one place.

    Attributes:
        curvature: The stand-in for minus the Hessian that the approximation takes.
        information: One that is never negative, to steer searches.
        slopes: Those of `terms`, with the effects along the last axis.
    """

    total: Array
    gradient: Vector
    curvature: Matrix
    information: Matrix
    terms: Terms
    slopes: Terms


class Mode(NamedTuple):
    place: Vector  # `phi`
    distance: Array  # `(phi - mu)^T Omega^-1 (phi - mu)`, or NaN if no mode was found.
    local: Local


def in_chunks(function: Callable[[Any], Any], stack: PyTree, runs: int, rows: int) -> PyTree:
    """`vmap(function)(stack)` in bounded memory. One call makes `runs` runs over so many rows."""
    count = len(jax.tree.leaves(stack)[0])
    most = _RUNS_AT_ONCE.get(jax.default_backend(), _RUNS_ON_AN_ACCELERATOR)
    chunks = math.ceil(count / max(min(most, _MOST_ROWS_AT_ONCE // rows) // runs, 1))
    if chunks == 1:
        return jax.vmap(function)(stack)
    places = np.minimum(np.arange(chunks * math.ceil(count / chunks)), count - 1).reshape(
        chunks, -1
    )
    stack = jax.tree.map(jnp.asarray, stack)
    each = jax.checkpoint(lambda own: jax.vmap(function)(taken(stack, own)), prevent_cse=False)
    return taken(flattened(lax.map(each, places)), slice(count))


def _gram(rows: Array) -> Matrix:
    rows = rows.reshape(-1, rows.shape[-1])
    return matmul(rows.T, rows) if len(rows) else jnp.zeros((rows.shape[1],) * 2, rows.dtype)


def _local(
    score: Callable[[Vector], Scored], place: Vector, kind: str | None, is_gaussian: np.ndarray
) -> Local:
    """With the curvature of the approximation `kind`, or with none."""
    basis = jnp.eye(len(place), dtype=place.dtype)

    def gaussian(terms: Terms) -> Terms:
        kept = slice(None) if is_gaussian.all() else np.flatnonzero(is_gaussian)
        return Terms(terms.innovation[:, kept], terms.log_std[:, kept], None)

    def rest(scored: Scored) -> Array:
        """What the Gaussian innovations leave of the total: counts, and censored values."""
        own = gaussian(scored.terms)
        return scored.total + jnp.sum(own.innovation**2 / 2 + own.log_std)

    def along(direction: Vector) -> tuple[Scored, Scored]:
        return single_kernel(lambda: jax.jvp(score, (place,), (direction,)))

    def hessian(part: Callable[[Scored], Array]) -> Matrix:
        def bend(first: Vector, second: Vector) -> Array:
            def slope(at: Vector) -> Array:
                return jax.jvp(lambda at: part(score(at)), (at,), (first,))[1]

            return single_kernel(lambda: jax.jvp(slope, (place,), (second,))[1])

        rows, columns = np.tril_indices(len(place))
        low, high = np.sort(np.indices(basis.shape), axis=0)
        return jax.vmap(bend)(basis[rows], basis[columns])[high * (high + 1) // 2 + low]

    # Unused results must stay, or each use would compile a loop of its own.
    values, slopes = lax.optimization_barrier(jax.vmap(along, out_axes=(0, -1))(basis))
    values = taken(values, 0)
    curvature = information = _gram(fisher_rows(*taken((values.terms, slopes.terms), None)))
    if kind == "foce":
        own = gaussian(values.terms), gaussian(slopes.terms)
        curvature = _gram(innovation_slopes(*own, exact=True)) + 2 * _gram(own[1].log_std)
        if values.terms.other is not None:
            curvature -= hessian(rest)
    elif kind is not None:
        curvature = -hessian(lambda scored: scored.total)
    return Local(values.total, slopes.total, curvature, information, values.terms, slopes.terms)


class _Search(NamedTuple):
    """In the standardised effects `b`, with `phi = mu + L b`. It climbs `l - |b|^2 / 2`."""

    b: Vector
    height: Array
    gradient: Vector
    curvature: Matrix
    step: Vector  # Newton's, which is tried as far as `share`.
    share: Array
    reach: Array
    count: Array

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
        return (self.count == 0) | (is_open & (self.count < _MOST_STEPS))


def _highest(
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
        is_near = (now.count > 0) & (now.promise < tol.MODE_NEAR)
        curvature = _secant(
            jnp.where(is_near, now.curvature, fisher), moved, now.gradient - gradient
        )
        spread = inverse(curvature)[0]
        step = matmul(spread, gradient)
        # Near the end the height is too coarse to judge a step, but its gradient is not.
        promise, blur = jnp.sum(gradient * step), tol.MODE_BLUR() * (1 + jnp.abs(height))
        is_flatter = (height > now.height - blur) & (promise < jnp.sum(now.gradient * now.step))
        is_better = (height > now.height + blur) | is_flatter
        is_better = (is_better & jnp.isfinite(height + promise)) | (now.count == 0)
        length = jnp.max(jnp.abs(moved))
        reach = jnp.where(is_better, jnp.maximum(now.reach, 4 * length), length / 4)
        found = _Search(b, height, gradient, curvature, step, now.share, reach, now.count)
        # A step that fails across a kink still shows which way that runs.
        wiser = now._replace(curvature=curvature, step=matmul(spread, now.gradient))
        now = chosen(is_better, found, chosen(is_near & all_finite(wiser), wiser, now))
        share = jnp.minimum(1, reach / jnp.max(jnp.abs(now.step)))
        return now._replace(share=share, reach=reach, count=now.count + 1)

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


def modes(
    score: Score,
    subjects: Subject,
    mean: Vector,
    between: Matrix,
    kind: str,
    is_gaussian: np.ndarray,
    is_timing: np.ndarray,
) -> Mode:
    """Those of the stacked `subjects`, with the curvature of the approximation `kind`.

    `is_gaussian` marks the outputs that have no family, and `is_timing` the effects that set when
    a dose arrives or ends.
    """

    def plain(subject: Subject, place: Vector) -> Scored:
        # As a kernel or a solve of its own, a loop would be compiled again for its values.
        with fast_path(False), forward_mode_only(True):
            return score(subject, place)

    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), subjects)
    closed, shapes = jax.make_jaxpr(plain, return_shape=True)(one, mean)
    size, rows = len(mean), subjects.data.y.shape[1]

    @jax.jit
    def opened(shared: list[Array], subject: Subject, place: Vector) -> Scored:
        results = jax.core.eval_jaxpr(closed.jaxpr, shared, *jax.tree.leaves(subject), place)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def local(shared: list[Array], subject: Subject, place: Vector, kind: str | None) -> Local:
        return _local(functools.partial(opened, shared, subject), place, kind, is_gaussian)

    @jax.custom_jvp
    def climbed(shared: list[Array], subjects: Subject, mean: Vector, between: Matrix) -> tuple:
        def of_one(subject: Subject) -> tuple[Vector, Array]:
            def at(place: Vector, is_needed: Array) -> Local:
                # A subject that is done has no rows left, and so costs nothing while others go on.
                data = with_fields(subject.data, length=subject.data.length * is_needed)
                return local(shared, subject._replace(data=data), place, None)

            return _highest(at, mean, between, is_timing)

        return in_chunks(of_one, subjects, size, rows)

    @jax.custom_jvp
    def found(shared: list[Array], subjects: Subject, mean: Vector, between: Matrix) -> Mode:
        places, distances = climbed(shared, subjects, mean, between)
        each = in_chunks(lambda own: local(shared, *own, kind), (subjects, places), size**2, rows)
        return Mode(places, distances, each)

    def implicit(primals: tuple, tangents: tuple) -> tuple[Mode, Mode]:
        places, distances = climbed(*primals)
        near = functools.partial(local, kind=kind)
        each, changes = _implicit(near, primals, tangents, places, rows, is_timing.any())
        return Mode(places, distances, each), changes

    found.defjvp(implicit, symbolic_zeros=True)
    climbed.defjvp(lambda *both: tuple(x[:2] for x in implicit(*both)), symbolic_zeros=True)
    return found(list(closed.consts), subjects, mean, between)


def _implicit(
    local: Callable[..., Local],
    primals: tuple,
    tangents: tuple,
    places: Array,
    rows: int,
    has_kinks: Any,
) -> tuple[Local, Mode]:
    """What holds at the modes, and the change of it all along these tangents."""
    shared, subjects, mean, between = primals
    directions = jax.tree.leaves(tangents[:2], lambda x: isinstance(x, SymbolicZero))
    moving = [i for i, x in enumerate(directions) if not isinstance(x, SymbolicZero)]
    size = len(between)

    def jacobian(own: tuple[Subject, Vector]) -> tuple[Local, Local]:
        leaves, structure = jax.tree.flatten((shared, own[0]))
        start = own[1], [leaves[i] for i in moving]
        flat, unravel = ravel_pytree(start)

        def at(place: Vector, values: list[Array]) -> tuple[Local, Local]:
            changed = dict(zip(moving, values, strict=True))
            operands = structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves))
            found = local(*operands, place)
            # Only searches and reports read these, and they need no derivative of them.
            return found._replace(information=None, slopes=None), found

        def along(direction: Array) -> tuple[Local, Local]:
            return jax.jvp(at, start, unravel(direction), has_aux=True)[1:]

        slopes, found = jax.vmap(along, out_axes=(-1, 0))(jnp.eye(len(flat), dtype=flat.dtype))
        return slopes, taken(found, 0)

    count, is_shared = len(places), [i < len(shared) for i in moving]
    widths = [
        directions[i].size // (1 if x else count) for i, x in zip(moving, is_shared, strict=True)
    ]
    slopes, found = in_chunks(jacobian, (subjects, places), size * (size + sum(widths)), rows)
    others = [
        jnp.broadcast_to(directions[i].reshape(-1, width), (count, width))
        for i, width in zip(moving, widths, strict=True)
    ]
    d_mean, d_between = (
        jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in tangents[2:]
    )

    def change(found: Local, slopes: Local, others: Array, place: Vector) -> Mode:
        if has_kinks:
            found, slopes = _pinned(found, slopes, place, mean, between)
        g, by_place, by_others = found.gradient, *jnp.split(slopes.gradient, [size], axis=1)
        push = d_mean + matmul(d_between, g) + matmul(between, matmul(by_others, others))
        d_place = matmul(inverse(jnp.eye(size) - matmul(between, by_place))[0], push)
        both = jnp.concatenate([d_place, others])
        d_local = jax.tree.map(lambda x: jnp.sum(x * jnp.broadcast_to(both, x.shape), -1), slopes)
        # The distance is `g^T Omega g`.
        d_distance = jnp.sum(g * (2 * matmul(between, d_local.gradient) + matmul(d_between, g)))
        still = jax.tree.map(jnp.zeros_like, (found.information, found.slopes))
        return Mode(d_place, d_distance, d_local._replace(information=still[0], slopes=still[1]))

    others = jnp.concatenate([jnp.zeros((count, 0), places.dtype), *others], axis=1)
    return found, jax.vmap(change)(found, slopes, others, places)


def _pinned(
    found: Local, slopes: Local, place: Vector, mean: Vector, between: Matrix
) -> tuple[Local, Local]:
    """A mode at a kink stays on it. A stiff spring stands for the force `r` that holds it there."""
    miss = place - mean - matmul(between, found.gradient)
    floor = jnp.diag(tol.HALF_DIGITS() * (1 + place**2))
    force = matmul(inverse(between + floor)[0], miss)
    size = jnp.sum(force * miss)
    force = jnp.where(size > tol.PINNED, force, 0)
    wide = jnp.pad(force, (0, len(slopes.total) - len(force)))
    spring = jnp.outer(force, wide) / (tol.DIFFERENCE() * jnp.maximum(size, tol.PINNED))
    slopes = slopes._replace(total=slopes.total + wide, gradient=slopes.gradient - spring)
    return found._replace(gradient=found.gradient + force), slopes
