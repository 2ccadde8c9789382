"""PEtab's parameters: their priors, and where searches start."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from jaxtyping import Array

from ...linalg.derivative import derivatives

# A scale, and its inverse.
SCALES: dict[str, tuple[Any, Any]] = {
    "lin": (lambda x, xp: x, lambda z: z),
    "log": (lambda x, xp: xp.log(x), np.exp),
    "log10": (lambda x, xp: xp.log10(x), lambda z: 10**z),
    "square": (lambda x, xp: x**2, np.sqrt),
}
# The name and the arguments that SciPy and JAX have for each.
_FAMILIES: dict[str, Any] = {
    "uniform": lambda low, high: ("uniform", low, high - low),
    "normal": lambda centre, scale: ("norm", centre, scale),
    "laplace": lambda centre, scale: ("laplace", centre, scale),
    "cauchy": lambda centre, scale: ("cauchy", centre, scale),
    "chisquare": lambda freedom: ("chi2", freedom),
    "exponential": lambda scale: ("expon", 0.0, scale),
    "gamma": lambda shape, scale: ("gamma", shape, 0.0, scale),
    "rayleigh": lambda scale: ("expon", 0.0, 2 * scale**2),
}


@dataclasses.dataclass(frozen=True)
class Prior:
    """A distribution of a parameter on a scale. Calling it gives the log density.

    Attributes:
        has_jacobian: Whether the density is that of the parameter, or else of its scaled value.
        ends: Those of a uniform distribution, as they were given.
        mass: What the density is divided by.
    """

    family: str
    arguments: tuple[float, ...]
    scale: str
    has_jacobian: bool
    ends: tuple[float, ...] | None = None
    mass: float = 1.0

    @classmethod
    def named(cls, name: str, numbers: list[float], scale: str = "lin") -> "Prior":
        """By the name of either version. `scale` is that of the parameter."""
        kind = name.lower().replace("-", "").removeprefix("parameterscale")
        is_scaled = name.startswith("parameterScale")
        own = "log" if kind.startswith("log") else "square" if kind == "rayleigh" else "lin"
        ends = tuple(numbers) if kind.endswith("uniform") and not is_scaled else None
        numbers = list(map(math.log, numbers)) if kind == "loguniform" else numbers
        family, *arguments = _FAMILIES[kind.removeprefix("log")](*numbers)
        if not (np.isfinite(arguments).all() and arguments[-1] > 0):
            raise ValueError(f"a {name} prior cannot have the parameters {numbers}")
        return cls(family, tuple(arguments), scale if is_scaled else own, not is_scaled, ends)

    def __call__(self, value: Array) -> Array:
        scaled, slope, _ = derivatives(lambda x: SCALES[self.scale][0](x, jnp), value)
        density = -math.log(self.arguments[-1])
        # The bounds keep a value within a uniform prior, whose edges rounding would move.
        if self.family != "uniform":
            density = getattr(jax.scipy.stats, self.family).logpdf(scaled, *self.arguments)
        return density - math.log(self.mass) + self.has_jacobian * jnp.log(slope)

    @property
    def _frozen(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.family)(*self.arguments)

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self.ends or SCALES[self.scale][1](np.array(self._frozen.support()))
        return lower, upper

    def shares_below(self, *values: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._frozen.cdf(SCALES[self.scale][0](np.clip(values, *self.support), np))

    def truncated(self, lower: float, upper: float) -> "Prior":
        return dataclasses.replace(self, mass=float(np.ptp(self.shares_below(lower, upper))))

    def quantiles(self, shares: np.ndarray, lower: float, upper: float) -> np.ndarray:
        """Those of the part between the bounds."""
        low, high = self.shares_below(lower, upper)
        return SCALES[self.scale][1](self._frozen.ppf(low + shares * (high - low)))


class Parameter(NamedTuple):
    """A row of the parameter table. `starts` is the distribution of a search's start."""

    nominal: float
    is_estimated: bool
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | None = None
    starts: Prior | None = None

    def starts_at(self, shares: np.ndarray) -> np.ndarray:
        assert self.starts is not None
        ends = self.lower, self.upper
        return np.clip(self.starts.quantiles(shares, *ends), *ends)

    @classmethod
    def estimated(
        cls, nominal: float, ends: Any, scale: str, prior: Prior | None, starts: Prior | None
    ) -> "Parameter":
        lower, upper = ends if scale == "lin" else (max(ends[0], 0.0), ends[1])
        if prior is not None:
            lower, upper = max(lower, prior.support[0]), min(upper, prior.support[1])
        if lower > upper:
            raise ValueError("its prior has no weight within its bounds")
        if lower == upper:
            return cls(lower if math.isnan(nominal) else nominal, False)
        with np.errstate(all="ignore"):
            *span, centre = SCALES[scale][0](np.array([lower, upper, nominal]), np)
        if starts is None and np.isfinite(span).all():
            starts = Prior.named("parameterScaleUniform", span, scale)
        elif starts is None:
            centre = centre if np.isfinite(centre) else 0.0
            spread = max(abs(centre), 1.0) if scale == "lin" else 1.0
            starts = Prior.named("parameterScaleNormal", [centre, spread], scale)
        if math.isnan(nominal):
            nominal = float(starts.quantiles(np.array(0.5), lower, upper))
        return cls(nominal, True, lower, upper, prior, starts)
