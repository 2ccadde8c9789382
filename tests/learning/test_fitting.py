import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests.learning.systems import (
    DESIGN,
    TIMES,
    compilations,
    curve,
    flat,
    level,
    pair,
    points,
    product,
    regression,
    straight,
)

COEFFICIENTS, SQUARES, INVERSE = regression(points())
VARIANCE = SQUARES / 30
Y = np.asarray(points().y)[:, 0]


def assert_is_the_regression(fit, rtol=1e-6):
    assert fit.converged and fit.names == ("slope", "level", "R")
    assert_allclose(flat(fit.values), [*COEFFICIENTS, 0, VARIANCE], rtol=rtol)
    errors = [*np.sqrt(VARIANCE * np.diagonal(INVERSE)), np.nan, VARIANCE * np.sqrt(2 / 30)]
    assert_allclose(flat(fit.stderr), errors, rtol=max(rtol, 1e-3))


def test_a_regression_has_its_closed_form():
    fit = kj.fit(straight(), points())
    assert_is_the_regression(fit)
    best = -15 * (np.log(2 * np.pi * VARIANCE) + 1)
    scores = [best, 6 - 2 * best, 3 * np.log(30) - 2 * best]
    assert_allclose([fit.log_likelihood, fit.aic, fit.bic], scores)
    assert_allclose(kj.log_likelihood(fit.model, points()), best)
    assert fit.to_dataframe().loc["slope", "value"] == fit.values["slope"]
    assert repr(fit) == fit.summary()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_units_do_not_matter(unit, start):
    fit = kj.fit(straight(unit**2, start * unit, start * unit), kj.Data(Y * unit, t=TIMES))
    assert fit.converged
    assert_allclose(flat(fit.values), [*COEFFICIENTS * unit, 0, VARIANCE * unit**2], rtol=1e-6)


def test_float32():
    with jax.enable_x64(False):
        assert_is_the_regression(kj.fit(straight(), points()), rtol=5e-3)
        assert_allclose(flat(kj.least_squares(straight(), points()).values), COEFFICIENTS, 1e-4)
        fit = kj.fit(curve(product, a=1.0, b=3.0, c=0.0), points())
        assert fit.unidentified == ("a", "b")


@pytest.mark.parametrize("bounds", [{"upper": 1.5}, {"lower": 0, "upper": 1.5}])
def test_a_bound_that_binds_is_named(bounds):
    fit = kj.fit(straight(slope=kj.Param(1.0, **bounds)), points())
    rest = Y - 1.5 * TIMES
    assert fit.converged and fit.at_bound == ("slope",) and fit.values["slope"] <= 1.5
    assert_allclose(flat(fit.values), [1.5, rest.mean(), 0, rest.var()], rtol=1e-6)
    assert np.isnan(fit.stderr["slope"])
    assert_allclose(fit.stderr["level"], np.sqrt(rest.var() / 30), rtol=1e-3)


def test_a_start_on_a_bound_leaves_it():
    assert_is_the_regression(kj.fit(straight(slope=kj.Param(0.0, lower=0)), points()))


def narrow(value):
    return jax.scipy.stats.norm.logpdf(value, 1.0, 0.1)


@pytest.mark.parametrize("prior", [kj.Gaussian(1.0, 0.01), narrow])
def test_a_prior_gives_the_conjugate_posterior(prior):
    model = straight(0.25, kj.Param(1.0, lower=0, prior=prior))
    fit = kj.fit(model, points(), free=["slope", "level"])
    cov = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.diag([100, 0]))
    assert_allclose(flat(fit.values), cov @ (DESIGN.T @ Y / 0.25 + [100, 0]), rtol=1e-6)
    assert_allclose(fit.covariance, cov, rtol=1e-5)
    assert_allclose(fit.log_prior, narrow(fit.values["slope"]))
    assert_allclose(fit.log_likelihood, kj.log_likelihood(fit.model, points()))


@pytest.mark.parametrize("R", [1.0, np.ones(2), np.eye(2)], ids=np.ndim)
def test_the_shape_of_R_is_its_structure(R):
    y = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]], 30)
    fit, S = kj.fit(pair(R), kj.Data(y), free=["mean", "R"]), np.cov(y.T, bias=True)
    errors = np.sqrt((S**2 + np.outer(S.diagonal(), S.diagonal())) / 30)
    forms = [
        (S.trace() / 2, S.trace() / 2 / 30**0.5),
        (S.diagonal(), errors.diagonal()),
        (S, errors),
    ]
    assert_allclose(fit.values["R"], forms[np.ndim(R)][0], rtol=1e-6)
    assert_allclose(fit.stderr["R"], forms[np.ndim(R)][1], rtol=1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        optax.chain(
            optax.clip(1.0), optax.sgd(optax.warmup_cosine_decay_schedule(0, 0.05, 9, 900))
        ),
        optax.lbfgs(),
    ],
    ids=["adam", "chain", "line search"],
)
def test_any_optimiser(optimizer):
    assert_is_the_regression(kj.fit(straight(), points(), optimizer=optimizer))


@pytest.mark.parametrize("options", [{"max_steps": 0}, {"optimizer": optax.sgd(1e-9)}])
def test_an_unfinished_fit_says_so(options):
    fit = kj.fit(straight(), points(), **options)
    assert not fit.converged and "NOT CONVERGED" in fit.summary()
    assert np.isnan(flat(fit.stderr)).all()
    with pytest.raises(ValueError, match="needs a fit with standard errors"):
        fit.profile("slope")


def wave(t, x, u, p):
    return jnp.sin(p["rate"] * t)


def test_starts_escape_a_local_maximum():
    data = kj.Data(np.sin(4 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=30), t=TIMES)
    model = curve(wave, rate=kj.Param(8.0, lower=0, upper=18))  # Beyond that, rates alias.
    assert abs(kj.fit(model, data).values["rate"] - 4) > 0.5
    for starts in (20, [{"rate": 3.8}]):
        fit = kj.fit(model, data, starts=starts)
        assert abs(fit.values["rate"] - 4) < 0.03 and "starts reached" in fit.summary()


def walled(t, x, u, p):
    return (3 - jnp.sqrt(p["slope"] - 7)) * t + p["level"]


def test_it_backs_off_from_failures_and_explains_one_at_the_start(monkeypatch):
    losses, original = [], kj.Objective.evaluate

    def watched(self, *x):
        losses.append((result := original(self, *x))[0])
        return result

    monkeypatch.setattr(kj.Objective, "evaluate", watched)
    fit = kj.fit(curve(walled, slope=30.0, level=0.0), points(slope=2.9))
    assert fit.converged and not np.isfinite(losses).all()
    assert_allclose(fit.values["slope"], 7 + (2.1 - COEFFICIENTS[0]) ** 2, rtol=1e-6)
    broken = curve(walled, slope=1.0, level=0.0)
    with pytest.raises(kj.EstimationError, match="starting values"):
        kj.fit(broken, points())
    assert kj.fit(broken, points(), starts=[{"slope": 9.0}]).converged


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    losses, original = [], kj.Objective.evaluate

    def interrupted(self, *x):
        if len(losses) == 6:
            raise KeyboardInterrupt
        losses.append((result := original(self, *x))[0])
        return result

    monkeypatch.setattr(kj.Objective, "evaluate", interrupted)
    fit = kj.fit(straight(), points())
    assert not fit.converged and "interrupted" in fit.summary()
    assert fit.log_likelihood == -min(losses) > -losses[0]
    assert_allclose(kj.log_likelihood(fit.model, points()), fit.log_likelihood)


def saturating(t, x, u, p):
    return p["rate"] / (1 + p["rate"]) * t


@pytest.mark.parametrize("method", [kj.fit, kj.least_squares])
@pytest.mark.parametrize("rate", [1.0, kj.Param(1.0, lower=0)], ids=["plain", "bounded"])
def test_a_fit_that_wanders_off_is_not_converged(method, rate):
    fit = method(curve(saturating, rate=rate), points())
    assert not fit.converged and "wandered off" in fit.summary()


@pytest.mark.parametrize("start", [(1.0, 1.0, 1.0), (1e-3, 2.0, -1.0), (1e-160, 2.0, -1.0)])
def test_an_unbounded_likelihood_is_not_converged(start):
    assert not kj.fit(straight(*start), kj.Data(2.0 * np.arange(30) - 1)).converged


@pytest.mark.parametrize("start", [(1.0, 3.0), (0.0, 0.0)], ids=["slope", "saddle"])
def test_a_product_cannot_be_told_apart(start):
    fit = kj.fit(curve(product, a=start[0], b=start[1], c=0.0), points())
    assert fit.unidentified == ("a", "b") and "a and b cannot be told apart" in fit.summary()
    assert_allclose(fit.values["a"] * fit.values["b"], COEFFICIENTS[0], rtol=1e-5)
    assert_allclose(flat(fit.stderr)[:3], [np.nan, np.nan, (VARIANCE * INVERSE[1, 1]) ** 0.5], 1e-3)


def test_an_unused_parameter_is_named_and_left_alone():
    fit = kj.fit(straight().replace(params={"spare": kj.Param(3.0, lower=0)}), points())
    assert fit.converged and fit.unidentified == ("spare",)
    assert_allclose(fit.values["spare"], 3)


def test_several_series_share_one_program():
    lengths = [30, 11, 20]

    def fitted(lengths):
        whole = [points(i, level=i) for i in range(3)]
        series = [kj.Data(x.y[:n], t=x.t[:n]) for x, n in zip(whole, lengths, strict=True)]
        with compilations() as compiled:
            fit = kj.fit(straight(), series, per_series=["level"])
        return fit, series, compiled

    fit, series, compiled = fitted(lengths)
    assert compiled.count("jit(sensitivities)") == 1 and not fitted([5, 30, 17])[2]
    design = np.column_stack([np.hstack([x.t for x in series]), np.eye(3).repeat(lengths, 0)])
    best, (squares,), *_ = np.linalg.lstsq(design, np.vstack([x.y for x in series])[:, 0])
    assert_allclose(flat(fit.values), [*best, 0, squares / 61], rtol=1e-5)
    assert_allclose(fit.covariance[:4, :4], squares / 61 * np.linalg.inv(design.T @ design), 1e-3)
    assert_allclose(sum(map(kj.log_likelihood, fit.models, series)), fit.log_likelihood)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"free": ["slop"]}, ValueError, "Did you mean 'slope'"),
        ({"free": []}, ValueError, "nothing to fit"),
        ({"free": ["Q"]}, ValueError, "stays 0"),
        ({"optimizer": "adam"}, TypeError, "optax.adam"),
        ({"starts": 0}, ValueError, "at least 1"),
        ({"starts": [{"R": -1.0}]}, ValueError, "outside the bounds"),
        ({"starts": [{"slope": [1.0, 2.0]}]}, ValueError, "shapes"),
        ({"data": Y}, TypeError, "kj.Data"),
        ({"data": kj.Data(Y * np.nan)}, ValueError, "missing"),
        ({"data": [kj.Data(Y), kj.Data(np.ones((3, 2)))]}, ValueError, "series 1"),
        ({"data": kj.Data(Y, params={"level": 1.0}), "free": ["level"]}, ValueError, "known value"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        kj.fit(**{"model": straight(), "data": points()} | options)


def test_it_refuses_to_be_transformed():
    with pytest.raises(TypeError, match="log_likelihood instead"):
        jax.jit(kj.fit)(level(), points())


def test_progress_goes_to_a_terminal_only(capsys, monkeypatch):
    kj.fit(straight(), points())
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    kj.fit(straight(), points())
    shown = capsys.readouterr()
    assert "log-likelihood" in shown.err and not shown.out


@pytest.mark.slow
def test_importing_fit_leaves_the_slow_modules_alone():
    check = (
        "import sys, kalmanjax as kj; kj.fit; print({'scipy.optimize', 'pandas'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
