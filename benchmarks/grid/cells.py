"""Decide whether a cell is refused, and run one that is not."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.inference.arguments import suited
from kalmanjax.model import resolve
from kalmanjax.model.leaves import with_fields

from . import problems
from .methods import METHODS

VERBS = ("filter", "smooth", "forecast", "log_likelihood", "step", "backtest", "random effects")
TRANSFORMS = ("jit", "grad", "vmap", "jvp", "hessian")

_ALTERNATIVE = re.compile(r": .*\b(use|without|carry|give|pass)\b|[:.] .*kj\.")
# Resampling is not smooth, so these estimate the derivative of the exact answer instead.
_NOT_SMOOTH = ("ParticleFilter", "RBPF")
_STEP = 1e-4


class Cell(NamedTuple):
    method: str
    verb: str
    dynamics: str
    features: tuple[str, ...]
    transform: str

    def __str__(self):
        return " | ".join([*self[:3], " + ".join(self.features), self.transform])

    @staticmethod
    def parse(text):
        *first, features, transform = text.split(" | ")
        return Cell(*first, tuple(features.split(" + ")), transform)


def _refusal(attempt):
    """The message with which tracing `attempt` is refused, or None."""
    try:
        jax.eval_shape(lambda: [attempt()][:0])
    except TypeError as error:
        if not _ALTERNATIVE.search(str(error)):
            raise
        return str(error)
    return None


def model_refusals(names, dynamics, features):
    """Why each of these methods refuses the model, for those that do."""
    model, data = problems.model(dynamics, features), problems.data(features)
    found = {}

    def check_all():
        has = {"censored": data.censored is not None, "variances": data.variance is not None}
        system = resolve(model, 1, doses=data.doses, **has)
        for name in names:
            method = METHODS[name]
            found[name] = _refusal(lambda m=method: (m.check_values(model), suited(m, system)))

    by_all = _refusal(check_all)
    return {name: by_all or found[name] for name in names if by_all or found[name]}


def verb_refusal(name, verb):
    """Why the method refuses the verb, or None."""
    model, data, key = problems.model("linear", ()), problems.data(()), jax.random.key(0)

    if verb == "log_likelihood" and not METHODS[name].has_likelihood:
        return _refusal(lambda: kj.log_likelihood(model, data, METHODS[name], key=key))
    if verb == "step":
        return _refusal(lambda: kj.start(model, METHODS[name], key=key))
    if verb in ("smooth", "backtest"):
        return _refusal(lambda: getattr(kj, verb)(model, data, METHODS[name], key=key))
    if verb == "random effects":
        return _refusal(lambda: _of_two_subjects(model, data, METHODS[name], key))
    return None


def _of_two_subjects(model, data, method, key):
    """Half of their log-likelihood, if the level that the prior misses varies between them."""
    model = model.replace(
        params={"shift": kj.Param(0.0)}, prior=lambda p, own=model.prior: _shifted(own, p["shift"])
    )
    return kj.log_likelihood(model, [data, data], method, random={"shift": 1.0}, key=key) / 2


def _shifted(prior, shift):
    is_blocks = isinstance(prior.mean, dict)
    mean = prior.mean | {"x0": prior.mean["x0"] + shift} if is_blocks else prior.mean + shift
    return with_fields(prior, mean=mean)


def _streamed(model, data, method, key):
    def take(stream, row):
        y, t, u, censored, variance = row
        return kj.step(model, stream, y, t, u, censored=censored, variance=variance)

    has = {"censored": data.censored is not None, "variance": data.variance is not None}
    stream = kj.start(model, method, key=key, **has)
    return jax.lax.scan(take, stream, (data.y, data.t, data.u, data.censored, data.variance))[1]


def outcome_of(cell, scale):
    """A number to differentiate, and what to judge."""
    model, data = problems.model(cell.dynamics, cell.features, scale), problems.data(cell.features)
    method = METHODS[cell.method]
    if cell.method == "SlidingMode" and "coloured" in cell.features:
        method = kj.SlidingMode(2 * np.eye(3, 2))  # The added state needs a row of the gain.
    arguments, key = (model, data, method), jax.random.key(0)
    if cell.verb in ("log_likelihood", "random effects"):
        verb = kj.log_likelihood if cell.verb == "log_likelihood" else _of_two_subjects
        value = verb(*arguments, key=key)
        return value, {"log_likelihood": value}
    if cell.verb == "backtest":
        # The outputs are the states but for noise, and an angle for whole turns.
        scored = kj.backtest(*arguments, steps=2, key=key)
        mean = (scored.mean[-3, 1, :2] + 180) % 360 - 180
        unknown = {"std": scored.std[-3, 1, :2]} if cell.method.endswith("UnknownInput") else {}
        return jnp.sum(mean), {"status": 0, "mean": mean} | unknown
    if cell.verb == "step":
        estimate = _streamed(*arguments, key)
    elif cell.verb == "forecast":
        estimate = kj.forecast(*arguments, t=data.t[-1] + np.array([1, 2]), u=[1, 1], key=key)
    else:
        estimate = getattr(kj, cell.verb)(*arguments, key=key)
    row = problems.ROWS // 2 if cell.verb == "smooth" else -1
    seen = {"status": jnp.max(estimate.status), "mean": estimate.mean[row, :2]}
    if estimate.has_covariance:
        seen["std"] = estimate.std[row, :2]
    return jnp.sum(seen["mean"] + seen.get("std", 0)), seen


def _judge(cell, seen):
    if "log_likelihood" in seen:
        each = float(seen["log_likelihood"]) / (2 * problems.ROWS)
        # A filter that trusts the prior's mean pays for the offset.
        lowest = -10 if cell.method == "ParameterFilter" else -4
        assert lowest < each < -1, f"the log-likelihood is {each:.3g} an entry"
        return
    if cell.verb in ("forecast", "backtest") and cell.method.endswith("UnknownInput"):
        # Nothing bounds a future unknown input, so the right answer is that nothing is known.
        assert not np.isfinite(seen["std"]).all(), "it claims to know the future"
        return
    assert seen["status"] == 0, kj.Status(int(seen["status"])).name
    error = np.abs(seen["mean"] - problems.TRUTH)
    assert np.all(error < problems.OFFSET / 2), f"the estimate is off by {error}"
    std = seen.get("std", 1.0)
    assert np.all((std > 0) & (std < problems.OFFSET)), f"the standard deviation is {std}"


def run(cell):
    """Raise unless the cell gives sane numbers, and derivatives that match differences."""

    def outcome(scale):
        return outcome_of(cell, scale)

    def forward(scale):
        value, slope, seen = jax.jvp(outcome, (scale,), (1.0,), has_aux=True)
        return value, slope, seen

    def backward(scale):
        (value, seen), slope = jax.value_and_grad(outcome, has_aux=True)(scale)
        return value, slope, seen

    def second(scale):
        (_, slope, seen), (_, bend, _) = jax.jvp(backward, (scale,), (1.0,))
        return slope, bend, seen

    if cell.transform == "jit":
        with jax.enable_x64(False):
            return _judge(cell, jax.jit(outcome)(1.0)[1])
    if cell.transform == "vmap":
        values, seen = jax.jit(jax.vmap(outcome))(np.array([1.0, 1.05, 1.0]))
        assert_allclose(values[0], values[2], rtol=1e-9, err_msg="equal runs differ")
        return _judge(cell, jax.tree.map(lambda each: each[0], seen))
    function = jax.jit({"jvp": forward, "grad": backward, "hessian": second}[cell.transform])
    _, slope, seen = function(1.0)
    _judge(cell, seen)
    if not np.all(np.isfinite(seen.get("std", 0))):
        return
    assert np.isfinite(slope), "the derivative is not finite"
    if cell.method not in _NOT_SMOOTH:
        difference = (function(1 + _STEP)[0] - function(1 - _STEP)[0]) / (2 * _STEP)
        assert_allclose(slope, difference, rtol=1e-3, atol=1e-4, err_msg="the derivative is wrong")
