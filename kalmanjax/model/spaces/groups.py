"""Rotations and rigid poses: Lie groups, with the error on the right."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import matmul
from ...runtime.tracing import unsearched
from .series import angle_over_sine, stumpff
from .space import Angle, Space

EULER = ("roll", "pitch", "yaw")


def _operation(signature: str) -> Callable[[Callable], Callable[..., Array]]:
    """A function of single points, made to take lists and any leading axes, and to check sizes."""
    shapes = [tuple(map(int, x.split(","))) for x in signature.split("->")[0][1:-1].split("),(")]

    def decorate(function: Callable) -> Callable[..., Array]:
        # Its comparisons only choose between equal formulas, so an ODE need not stop at them.
        compiled = unsearched(jax.jit(jnp.vectorize(function, signature=signature)))
        names = function.__code__.co_varnames

        @functools.wraps(function)
        def operation(*given: Any, **named: Any) -> Array:
            values = [*given, *(named.pop(name, None) for name in names[len(given) : len(shapes)])]
            if named or len(values) != len(shapes) or any(value is None for value in values):
                raise TypeError(f"{function.__qualname__} takes {', '.join(names[: len(shapes)])}")
            arrays = [jnp.asarray(value, float) for value in values]
            for name, array, shape in zip(names, arrays, shapes, strict=False):
                if array.shape[-len(shape) :] != shape:
                    raise ValueError(
                        f"{function.__qualname__} needs {name} of shape {shape}, after any leading "
                        f"axes, but got shape {array.shape}"
                    )
            return compiled(*arrays)

        return operation

    return decorate


class Group(Space):
    """A space in which `plus(x, delta)` is `x exp(delta)`, and `minus(x, o)` is `log(o^-1 x)`."""

    # The entries of a point, in words and in number.
    layout: ClassVar[str]
    size: ClassVar[int]
    # Where a point has a quaternion, if it has one.
    quaternion: ClassVar[slice | None] = None

    exp: ClassVar[Callable[..., Array]]
    log: ClassVar[Callable[..., Array]]
    compose: ClassVar[Callable[..., Array]]

    @staticmethod
    @abc.abstractmethod
    def _between(origin: Any, x: Any) -> Array:
        """`compose(inverse(origin), x)`, with positions subtracted before they are rotated."""

    @classmethod
    def plus(cls, x: Any, delta: Any) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        """`x` after the step `delta`, which is given in the body's own frame."""
        return cls._normalised(cls.compose(x, cls.exp(delta)))

    @classmethod
    def minus(cls, x: Any, origin: Any) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The shortest step from `origin` to `x`."""
        return cls.log(cls._between(origin, x))

    @classmethod
    def _normalised(cls, x: Array) -> Array:
        if cls.quaternion is None:
            return x
        position, q = x[..., : cls.quaternion.start], x[..., cls.quaternion]
        return jnp.concatenate([position, q / jnp.sqrt(jnp.sum(q * q, -1, keepdims=True))], -1)


class SO3(Group):
    """A rotation from body to world, as a unit quaternion (w, x, y, z).

    Its tangent is a rotation vector in the body's frame, in radians, so an ODE returns the body's
    angular velocity. `q` and `-q` are the same rotation. All functions take leading axes, and are
    called on the class: `kj.SO3.rotate(q, v)`.
    """

    layout, size, quaternion = "a unit quaternion (w, x, y, z)", 4, slice(0, 4)

    @staticmethod
    @_operation("(3)->(4)")
    def exp(vector: Float[Array, "3"]) -> Float[Array, "4"]:
        """The rotation about `vector`, by its length."""
        square = jnp.sum(vector**2) / 4
        return jnp.append(stumpff(0, square), stumpff(1, square) / 2 * vector)

    @staticmethod
    @_operation("(4)->(3)")
    def log(q: Float[Array, "4"]) -> Float[Array, "3"]:
        """The rotation vector of `q`, with a length of at most pi."""
        # At half a turn, the first entry that is not zero decides, for `q` and `-q` alike.
        first = functools.reduce(lambda later, x: jnp.where(x == 0, later, x), q[::-1])
        q = jnp.where(first < 0, -q, q)
        return 2 * angle_over_sine(jnp.sum(q[1:] ** 2), q[0]) * q[1:]

    @staticmethod
    @_operation("(4),(4)->(4)")
    def compose(a: Float[Array, "4"], b: Float[Array, "4"]) -> Float[Array, "4"]:
        """Hamilton's product: the rotation `b`, and then `a`."""
        vector = a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:])
        return jnp.append(a[0] * b[0] - jnp.sum(a[1:] * b[1:]), vector)

    @staticmethod
    @_operation("(4)->(4)")
    def inverse(q: Float[Array, "4"]) -> Float[Array, "4"]:
        """The rotation from world to body."""
        return jnp.append(q[0], -q[1:])

    @staticmethod
    @_operation("(4),(3)->(3)")
    def rotate(q: Float[Array, "4"], v: Float[Array, "3"]) -> Float[Array, "3"]:
        """The body's vector `v`, in the world's frame."""
        across = jnp.cross(q[1:], v) * (2 / jnp.sum(q * q))
        return v + q[0] * across + jnp.cross(q[1:], across)

    @staticmethod
    @_operation("(4)->(3,3)")
    def to_matrix(q: Float[Array, "4"]) -> Float[Array, "3 3"]:
        """The matrix whose columns are the body's axes, in the world's frame."""
        return SO3.rotate(q[None], jnp.eye(3)).T

    @staticmethod
    @_operation("(3,3)->(4)")
    def from_matrix(matrix: Float[Array, "3 3"]) -> Float[Array, "4"]:
        """Undo `to_matrix`."""
        # These make 4 q q^T, whose largest row is far from zero (Shepperd).
        trace, skew = jnp.trace(matrix), (matrix - matrix.T)[(2, 0, 1), (1, 2, 0)]
        inner = matrix + matrix.T + (1 - trace) * jnp.eye(3)
        outer = jnp.vstack([jnp.append(1 + trace, skew), jnp.column_stack([skew, inner])])
        return SO3._normalised(outer[jnp.argmax(jnp.diagonal(outer))])

    @staticmethod
    @_operation("(4)->(3)")
    def to_euler(q: Float[Array, "4"]) -> Float[Array, "3"]:
        """Roll, pitch and yaw in radians, for the matrix `Rz(yaw) Ry(pitch) Rx(roll)`."""
        # Half of yaw + roll and of yaw - roll. One of them holds even at a pitch of 90 degrees.
        w, x, y, z = q
        total, difference = jnp.arctan2(z + x, w - y), jnp.arctan2(z - x, w + y)
        pitch = 2 * jnp.arctan2(jnp.hypot(w + y, z - x), jnp.hypot(w - y, z + x)) - math.pi / 2
        return Angle().wrap(jnp.stack([total - difference, pitch, total + difference]))

    @staticmethod
    @_operation("(3)->(4)")
    def from_euler(angles: Float[Array, "3"]) -> Float[Array, "4"]:
        """Undo `to_euler`."""
        roll, pitch, yaw = SO3.exp(jnp.diag(angles))
        return SO3.compose(yaw, SO3.compose(pitch, roll))

    @staticmethod
    def _between(origin: Any, x: Any) -> Array:
        return SO3.compose(SO3.inverse(origin), x)


def _turned(v: Float[Array, "2"], cos: Array, sin: Array) -> Float[Array, "2"]:
    return matmul(jnp.array([[cos, -sin], [sin, cos]]), v)


class SE2(Group):
    """A pose in the plane: (x, y, heading), with the heading in radians from the x axis.

    Its tangent is (forward, left, turn) in the body's frame, and so is the rate that an ODE
    returns. Headings stay continuous. Functions are called as those of `SO3` are.
    """

    layout, size = "(x, y, heading)", 3

    @staticmethod
    @_operation("(3)->(3)")
    def exp(twist: Float[Array, "3"]) -> Float[Array, "3"]:
        """The pose after a unit of time at these speeds: the end of an arc."""
        turn = twist[2]
        return jnp.append(_turned(twist[:2], stumpff(1, turn**2), turn * stumpff(2, turn**2)), turn)

    @staticmethod
    @_operation("(3)->(3)")
    def log(pose: Float[Array, "3"]) -> Float[Array, "3"]:
        """Undo `exp`, with at most half a turn."""
        half = Angle().wrap(pose[2]) / 2
        along = stumpff(0, half**2) / stumpff(1, half**2)
        return jnp.append(_turned(pose[:2], along, -half), 2 * half)

    @staticmethod
    @_operation("(3),(3)->(3)")
    def compose(a: Float[Array, "3"], b: Float[Array, "3"]) -> Float[Array, "3"]:
        """In the world, the pose that is `b` as seen from `a`."""
        return jnp.append(SE2.transform(a, b[:2]), a[2] + b[2])

    @staticmethod
    @_operation("(3)->(3)")
    def inverse(pose: Float[Array, "3"]) -> Float[Array, "3"]:
        """The world's origin, as seen from the body."""
        return SE2._between(pose, jnp.zeros(3))

    @staticmethod
    @_operation("(3),(2)->(2)")
    def transform(pose: Float[Array, "3"], point: Float[Array, "2"]) -> Float[Array, "2"]:
        """The body's `point`, in the world."""
        return pose[:2] + _turned(point, jnp.cos(pose[2]), jnp.sin(pose[2]))

    @staticmethod
    @_operation("(3),(3)->(3)")
    def _between(origin: Float[Array, "3"], x: Float[Array, "3"]) -> Float[Array, "3"]:
        change, heading = x - origin, origin[2]
        return jnp.append(_turned(change[:2], jnp.cos(heading), -jnp.sin(heading)), change[2])


def _bent(v: Float[Array, "3"], axis: Float[Array, "3"], once: Any, twice: Any) -> Array:
    """`(I + once K + twice K^2) v`, where `K` is the cross product with `axis`."""
    across = jnp.cross(axis, v)
    return v + once * across + twice * jnp.cross(axis, across)


class SE3(Group):
    """A pose in space: a position, and then a quaternion as in `SO3`.

    Its tangent is a translation and then a rotation vector, both in the body's frame, so an ODE
    returns the body's velocity and angular velocity. Functions are called as those of `SO3` are.
    """

    layout, size, quaternion = "a position and then a unit quaternion (w, x, y, z)", 7, slice(3, 7)

    @staticmethod
    @_operation("(6)->(7)")
    def exp(twist: Float[Array, "6"]) -> Float[Array, "7"]:
        """The pose after a unit of time at these speeds: the end of a screw."""
        turn, square = twist[3:], jnp.sum(twist[3:] ** 2)
        position = _bent(twist[:3], turn, stumpff(2, square), stumpff(3, square))
        return jnp.append(position, SO3.exp(turn))

    @staticmethod
    @_operation("(7)->(6)")
    def log(pose: Float[Array, "7"]) -> Float[Array, "6"]:
        """Undo `exp`, with at most half a turn."""
        turn = SO3.log(pose[3:])
        # (1 - h cot h) / 4 h^2 for half the angle, h, in terms that do not cancel.
        sinc, second, third = (stumpff(k, jnp.sum(turn**2) / 4) for k in (1, 2, 3))
        return jnp.append(_bent(pose[:3], turn, -0.5, (second - third) / (4 * sinc)), turn)

    @staticmethod
    @_operation("(7),(7)->(7)")
    def compose(a: Float[Array, "7"], b: Float[Array, "7"]) -> Float[Array, "7"]:
        """In the world, the pose that is `b` as seen from `a`."""
        return jnp.append(SE3.transform(a, b[:3]), SO3.compose(a[3:], b[3:]))

    @staticmethod
    @_operation("(7)->(7)")
    def inverse(pose: Float[Array, "7"]) -> Float[Array, "7"]:
        """The world's origin, as seen from the body."""
        return SE3._between(pose, SE3.exp(jnp.zeros(6)))

    @staticmethod
    @_operation("(7),(3)->(3)")
    def transform(pose: Float[Array, "7"], point: Float[Array, "3"]) -> Float[Array, "3"]:
        """The body's `point`, in the world."""
        return pose[:3] + SO3.rotate(pose[3:], point)

    @staticmethod
    @_operation("(7),(7)->(7)")
    def _between(origin: Float[Array, "7"], x: Float[Array, "7"]) -> Float[Array, "7"]:
        back = SO3.inverse(origin[3:])
        return jnp.append(SO3.rotate(back, x[:3] - origin[:3]), SO3.compose(back, x[3:]))
