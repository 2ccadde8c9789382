"""Spaces as a user would write them, whose points have more entries than their tangents."""

import jax.numpy as jnp

import kalmanjax as kj


class Circle(kj.Space):
    """A unit vector in the plane. It is an angle by another name, which gives tests an oracle."""

    def plus(self, x, delta):
        cos, sin = jnp.cos(delta), jnp.sin(delta)
        return jnp.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]])

    def minus(self, x, origin):
        return jnp.arctan2(origin[0] * x[1] - origin[1] * x[0], origin @ x)


def product(p, q):
    vector = p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:])
    return jnp.append(p[0] * q[0] - p[1:] @ q[1:], vector)


def inverse(q):
    return q * jnp.array([1, -1, -1, -1])


def rotate(q, v):
    return product(product(q, jnp.append(0, v)), inverse(q))[1:]


class Rotation(kj.Space):
    """A unit quaternion, with its error on the right."""

    def plus(self, x, delta):
        square = delta @ delta
        angle = jnp.sqrt(jnp.where(square > 1e-12, square, 1))
        cos = jnp.where(square > 1e-12, jnp.cos(angle / 2), 1 - square / 8)
        sinc = jnp.where(square > 1e-12, jnp.sin(angle / 2) / angle, 0.5 - square / 48)
        return product(x, jnp.append(cos, sinc * delta))

    def minus(self, x, origin):
        q = product(inverse(origin), x)
        q, square = jnp.where(q[0] < 0, -q, q), q[1:] @ q[1:]
        sin = jnp.sqrt(jnp.where(square > 1e-12, square, 1))
        return 2 * q[1:] * jnp.where(square > 1e-12, jnp.arctan2(sin, q[0]) / sin, 1 / q[0])
