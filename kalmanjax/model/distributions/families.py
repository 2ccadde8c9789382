"""Distributions of measurements that are not Gaussian."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import betaln, gammainc, gammaincc, gammaln
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ... import tolerances as tol
from ..functions import Params, check_arguments
from ..leaves import as_choice, hold, release, with_fields
from .parameters import held_setting, setting_at
from .tails import log_beta_tail, truncated

# Above this mean JAX's float32 Poisson sampler loses accuracy, and a rounded Gaussian is better.
_LARGE_COUNT = 1e5


class Family(eqx.Module):
    """The distribution of one measurement. Its methods take scalars, and follow `at`.

    `linked` is the output on the scale of `link`, on which Gaussian filters linearise it.
    `R` is the output's entry in the model's `R`.
    """

    link: eqx.AbstractVar[str]
    # Whether it is noise that is added to the output.
    is_additive: ClassVar[bool] = True
    # The field with its one number besides `R`, if it has any.
    setting: ClassVar[str | None] = None

    @classmethod
    def with_setting(cls, value: Any) -> Self:
        """The family as `at` gives it, with this number for its `setting`."""
        make: Any = cls
        if cls.setting is None:
            return make()
        return with_fields(make(1.0), **{cls.setting: value})

    def at(self, t: Array, u: Array, p: Params) -> "Family":
        """This family with the numbers that hold at one row."""
        return self

    def linked(self, mean: Array) -> Array:
        """`mean` on the link's scale: finite at the ends of its range, and NaN beyond them."""
        if self.link == "identity":
            return mean

        def log(x: Array) -> Array:
            floor = jnp.where(x == 0, math.log(jnp.finfo(x.dtype).tiny), jnp.nan)
            return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), floor)

        return log(mean) if self.link == "log" else log(mean) - log(1 - mean)

    def unlinked(self, linked: Array) -> Array:
        if self.link == "logit":
            return jax.nn.sigmoid(linked)
        return _capped_exp(linked) if self.link == "log" else linked

    def anchor(self, y: Array) -> Array:
        """A linked value near which the density of `y` peaks or falls off."""
        if self.link == "logit":
            return jnp.where((y > 0) & (y < 1), self.linked(y), 0)
        return jnp.log(jnp.where(y > 0, y, 1)) if self.link == "log" else y

    def variance(self, mean: Array, R: Array) -> Array:
        """The measurement's variance, at most quadratic in `mean`. `R` stands in for none."""
        return R

    def threshold(self, y: Array, R: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """A measurement is at most `y` just if the linked output is below a random threshold.

        This gives its peak, its width, and the log density of offsets from that peak, up to a
        constant.
        """
        return y, jnp.sqrt(R), lambda offset: self.log_density(0 * offset, offset, R)

    @abc.abstractmethod
    def log_density(self, y: Array, linked: Array, R: Array) -> Array: ...

    @abc.abstractmethod
    def log_tail(self, limit: Array, above: Bool[Array, ""], linked: Array, R: Array) -> Array:
        """The log probability of a value strictly below `limit`, or strictly above it."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array: ...


def _capped_exp(x: Array, exp: Callable[[Array], Array] = jnp.exp) -> Array:
    """Stops short of overflow, so that a point of weight zero has a finite derivative."""
    return exp(jnp.minimum(x, math.log(jnp.finfo(x.dtype).max) / 3))


class Counts(Family):
    """A family of whole numbers that are not negative."""

    link: str = eqx.field(static=True, default="log", init=False, repr=False)
    is_additive = False

    def threshold(self, y: Array, R: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """`-d P(Y <= y) / d linked` is in proportion to the mass at `y + 1`, whole or not."""
        peak, width = jnp.log1p(y), jnp.sqrt(self.variance(y + 1, R)) / (y + 1)
        return peak, jnp.minimum(width, 1), lambda offset: self._log_mass(y + 1, peak + offset)

    @abc.abstractmethod
    def _log_mass(self, y: Array, linked: Array) -> Array: ...

    @abc.abstractmethod
    def _log_split(self, count: Array, at_least: Array, linked: Array) -> Array:
        """The log probability of fewer than `count`, which is positive, or of at least as many."""

    def log_density(self, y: Array, linked: Array, R: Array) -> Array:
        is_count = (y >= 0) & (y == jnp.floor(y))
        return jnp.where(is_count, self._log_mass(jnp.where(is_count, y, 0), linked), -jnp.inf)

    def log_tail(self, limit: Array, above: Array, linked: Array, R: Array) -> Array:
        count = jnp.where(above, jnp.floor(limit) + 1, jnp.ceil(limit))
        split = self._log_split(jnp.maximum(count, 1), above, linked)
        return jnp.where(count > 0, split, jnp.where(above, 0, -jnp.inf))


def _poisson_draw(key: PRNGKeyArray, mean: Array) -> Array:
    small, large = jax.random.split(key)
    count = jax.random.poisson(small, jnp.where(mean < _LARGE_COUNT, mean, 0)).astype(mean.dtype)
    rounded = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(large, (), mean.dtype))
    return jax.lax.stop_gradient(jnp.where((mean >= 0) & (mean < _LARGE_COUNT), count, rounded))


class Poisson(Counts):
    """Counts whose variance equals their mean, which `observation` returns. They need no `R`."""

    def variance(self, mean: Array, R: Array) -> Array:
        return mean

    def _log_mass(self, y: Array, linked: Array) -> Array:
        # Measured from the peak, since the usual three terms cancel for a large count.
        count = jnp.maximum(y, 1)
        log_count = jnp.log(count)
        stirling = (1 / 12 - (1 / 360 - 1 / (1260 * count**2)) / count**2) / count
        peak = jnp.where(
            count > 30,
            -(log_count + math.log(2 * math.pi)) / 2 - stirling,
            count * log_count - count - gammaln(count + 1),
        )
        excess = linked - log_count
        fall = count * (excess - _capped_exp(excess, jnp.expm1))
        return jnp.where(y > 0, peak + fall, -_capped_exp(linked))

    def _log_split(self, count: Array, at_least: Array, linked: Array) -> Array:
        mean, tiny = _capped_exp(linked), tol.ROOT_OF_TINY(linked)
        safe = jnp.maximum(mean, tiny)
        tail = jnp.where(at_least, gammainc(count, safe), gammaincc(count, safe))
        # Where the tail underflows its terms fall so fast that they are nearly geometric.
        lost = (tail < tiny) | (at_least & (mean < tiny))
        ratio = jnp.where(lost, jnp.where(at_least, safe / (count + 1), (count - 1) / safe), 0)
        nearest = self._log_mass(jnp.where(at_least, count, count - 1), linked)
        return jnp.where(lost, nearest - jnp.log1p(-ratio), jnp.log(jnp.where(lost, 1, tail)))

    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array:
        return _poisson_draw(key, mean)


class NegativeBinomial(Counts):
    """Counts of variance `mean + mean**2 / k`. `observation` returns the mean. They need no `R`.

    Args:
        k: The dispersion: a positive number, or, to fit it, the name of a parameter or a
            function of `p`.
    """

    k: PyTree
    setting = "k"

    def __init__(self, k: Any) -> None:
        self.k = held_setting(k, "NegativeBinomial's k")

    def at(self, t: Array, u: Array, p: Params) -> "NegativeBinomial":
        return with_fields(self, k=setting_at(self.k, p, "NegativeBinomial's k"))

    def variance(self, mean: Array, R: Array) -> Array:
        return mean + mean**2 / self.k

    def _log_mass(self, y: Array, linked: Array) -> Array:
        k, odds = self.k, linked - jnp.log(self.k)
        ways = -betaln(k, y + 1) - jnp.log(k + y)
        return ways + k * jax.nn.log_sigmoid(-odds) + y * jax.nn.log_sigmoid(odds)

    def _log_split(self, count: Array, at_least: Array, linked: Array) -> Array:
        return log_beta_tail(self.k, count, jnp.log(self.k) - linked, at_least)

    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array:
        rate, count = jax.random.split(key)
        return _poisson_draw(count, mean * jax.random.gamma(rate, self.k, (), mean.dtype) / self.k)


class StudentT(Family):
    """Heavy-tailed noise, for outliers. `observation` is its location and `R` its squared scale.

    Args:
        df: The degrees of freedom: a positive number, or, to fit it, the name of a parameter or
            a function of `p`. The noise's variance is `R * df / (df - 2)`.
    """

    df: PyTree
    setting = "df"
    link: str = eqx.field(static=True, default="identity", repr=False)

    def __init__(self, df: Any) -> None:
        self.df = held_setting(df, "StudentT's df")

    def at(self, t: Array, u: Array, p: Params) -> "StudentT":
        return with_fields(self, df=setting_at(self.df, p, "StudentT's df"))

    def variance(self, mean: Array, R: Array) -> Array:
        return R * self.df / jnp.where(self.df > 2, self.df - 2, self.df)

    def log_density(self, y: Array, linked: Array, R: Array) -> Array:
        df = self.df
        peak = -betaln(df / 2, 0.5) - jnp.log(df * R) / 2
        return peak - (df + 1) / 2 * jnp.log1p((y - linked) ** 2 / (df * R))

    def log_tail(self, limit: Array, above: Array, linked: Array, R: Array) -> Array:
        depth = jnp.where(above, 1, -1) * (limit - linked) / jnp.sqrt(R)
        central = jnp.abs(depth) < tol.HALF_DIGITS(depth)
        odds = jnp.log(self.df) - 2 * jnp.log(jnp.abs(jnp.where(central, 1, depth)))
        outer = log_beta_tail(self.df / 2, jnp.asarray(0.5), odds, False) - math.log(2)
        peak = jnp.exp(self.log_density(limit, limit, jnp.ones_like(R)))
        sided = jnp.where(depth > 0, outer, jnp.log1p(-jnp.exp(outer)))
        return jnp.where(central, jnp.log(0.5 - peak * jnp.where(central, depth, 0)), sided)

    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array:
        return mean + jnp.sqrt(R) * jax.random.t(key, self.df, (), mean.dtype)


class Normal(Family):
    """Stands for an output without a family, where each is described by itself."""

    link: str = eqx.field(static=True, default="identity", repr=False)

    def log_density(self, y: Array, linked: Array, R: Array) -> Array:
        return -((y - linked) ** 2 / R + jnp.log(2 * math.pi * R)) / 2

    def log_tail(self, limit: Array, above: Array, linked: Array, R: Array) -> Array:
        return truncated(limit - linked, jnp.where(above, 1, -1), R).log_evidence

    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array:
        return mean + jnp.sqrt(R) * jax.random.normal(key, (), mean.dtype)


class Laplace(Family):
    """Noise with exponential tails. `observation` is its location and `R` its squared scale."""

    link: str = eqx.field(static=True, default="identity", repr=False)

    def variance(self, mean: Array, R: Array) -> Array:
        return 2 * R

    def log_density(self, y: Array, linked: Array, R: Array) -> Array:
        return -jnp.abs(y - linked) / jnp.sqrt(R) - jnp.log(4 * R) / 2

    def log_tail(self, limit: Array, above: Array, linked: Array, R: Array) -> Array:
        depth = jnp.where(above, 1, -1) * (limit - linked) / jnp.sqrt(R)
        outer = -jnp.abs(depth) - math.log(2)
        return jnp.where(depth >= 0, outer, jnp.log1p(-jnp.exp(outer)))

    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array:
        return mean + jnp.sqrt(R) * jax.random.laplace(key, (), mean.dtype)


class LogDensity(Family):
    """A distribution of your own for each measurement.

    Args:
        f: `f(y, mean, t, u, p)` returns the log density of one measurement `y`, where `mean` is
            that output of `observation`.
        link: The scale on which the output is taken to be Gaussian: `"identity"`, `"log"` for a
            positive one, or `"logit"` for a probability.
        sample: `sample(key, mean, t, u, p)` draws one measurement. Only simulation needs it.
    """

    _f: PyTree
    _sample: PyTree
    _row: PyTree
    link: str = eqx.field(static=True)
    is_additive = False

    def __init__(
        self,
        f: Callable[..., Any],
        *,
        link: str = "identity",
        sample: Callable[..., Any] | None = None,
    ) -> None:
        check_arguments(f, "LogDensity's f", "y", "mean", "t", "u", "p")
        if sample is not None:
            check_arguments(sample, "LogDensity's sample", "key", "mean", "t", "u", "p")
        self._f, self._sample, self._row = hold(f), hold(sample), None
        self.link = as_choice(link, "LogDensity's link", ("identity", "log", "logit"))

    def at(self, t: Array, u: Array, p: Params) -> "LogDensity":
        return with_fields(self, _row=(t, u, p))

    def _call(self, held: PyTree, name: str, first: Array, mean: Array) -> Array:
        value = jnp.asarray(release(held)(first, mean, *self._row), float)
        if value.size != 1:
            raise ValueError(
                f"LogDensity's {name} must return one number, but gave shape {value.shape}"
            )
        return value.reshape(())

    def log_density(self, y: Array, linked: Array, R: Array) -> Array:
        mean, limits = self.unlinked(linked), jnp.finfo(linked.dtype)
        # The ends of the range, which only rounding reaches, would give NaN derivatives.
        if self.link != "identity":
            most = 1 - tol.EPSILON(linked) if self.link == "logit" else None
            mean = jnp.clip(mean, limits.tiny ** (1 / 3), most)
        return self._call(self._f, "f", y, mean)

    def log_tail(self, limit: Array, above: Array, linked: Array, R: Array) -> Array:
        raise TypeError(
            "a LogDensity has no tail probabilities, so the data cannot be censored: pass the "
            "flags as an input, and let f return the log probability where they are set"
        )

    def sample(self, key: PRNGKeyArray, mean: Array, R: Array) -> Array:
        if self._sample is None:
            raise TypeError("to draw measurements, give kj.LogDensity(f, sample=...) a sampler")
        return self._call(self._sample, "sample", key, mean)
