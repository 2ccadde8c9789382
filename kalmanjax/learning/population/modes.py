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
from jaxtyping import Array, PyTree

from ... import tolerances as tol
from ...core.trees import flattened, taken
from ...linalg import matmul
from ...linalg.inverse import inverse
from ...model.leaves import with_fields
from ...runtime import fast_path, forward_mode_only
from .climbing import highest
from .local import Local, Matrix, Score, Scored, Subject, Vector, local_at

# Runs of the filter that are taken at once. Subjects wait for the slowest among them.
_RUNS_AT_ONCE = {"cpu": 2048}
_RUNS_ON_AN_ACCELERATOR, _MOST_ROWS_AT_ONCE = 2**16, 2**21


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
        return local_at(functools.partial(opened, shared, subject), place, kind, is_gaussian)

    @jax.custom_jvp
    def climbed(shared: list[Array], subjects: Subject, mean: Vector, between: Matrix) -> tuple:
        def of_one(subject: Subject) -> tuple[Vector, Array]:
            def at(place: Vector, is_needed: Array) -> Local:
                # A subject that is done has no rows left, and so costs nothing while others go on.
                length: Any = subject.data.length
                data = with_fields(subject.data, length=length * is_needed)
                return local(shared, subject._replace(data=data), place, None)

            return highest(at, mean, between, is_timing)

        return in_chunks(of_one, subjects, size, rows)

    @jax.custom_jvp
    def found(shared: list[Array], subjects: Subject, mean: Vector, between: Matrix) -> Mode:
        places, distances = climbed(shared, subjects, mean, between)
        each = in_chunks(
            lambda own: local(shared, own[0], own[1], kind), (subjects, places), size**2, rows
        )
        return Mode(places, distances, each)

    def implicit(primals: tuple, tangents: tuple) -> tuple[Mode, Mode]:
        places, distances = climbed(*primals)
        near = functools.partial(local, kind=kind)
        each, changes = _implicit(near, primals, tangents, places, rows, is_timing.any())
        return Mode(places, distances, each), changes

    def of_the_place(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        mode, change = implicit(primals, tangents)
        return mode[:2], change[:2]

    found.defjvp(implicit, symbolic_zeros=True)
    climbed.defjvp(of_the_place, symbolic_zeros=True)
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
        jnp.zeros_like(like) if isinstance(x, SymbolicZero) else x
        for x, like in zip(tangents[2:], primals[2:], strict=True)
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
