"""Problems of our own making, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import kalmanjax as kj
from tests.io.published import petab

INF = np.inf
DECAY = "species A = 2; k = 1; J: A -> @ k * A"
T = np.array([0.0, 0.5, 1, 1, 2, 3, 4])
Y = np.array([2.1, 1.5, 1.3, 1.1, 0.8, 0.4, 0.3])


def seen(*formulas, **more):
    names = [f"y{i}" for i in range(len(formulas))]
    return {"observableId": names, "observableFormula": list(formulas)} | more


def measured(times, values=0.0, names="y0", **more):
    return {"observableId": names, "time": times, "measurement": values} | more


def decay(folder, parameters=None, **observable):
    observable = seen("A", noiseFormula="s", **observable)
    return petab(folder, DECAY, parameters or {"k": 0.4, "s": 0.2}, observable, measured(T, Y))


def assert_like(problem, closed_form, rtol=1e-5, with_model=True):
    """The value and the gradient, with measurements of zero and a noise of one."""

    def expected(p):
        return jnp.sum(jax.scipy.stats.norm.logpdf(jnp.array(closed_form(**p))))

    def of_the_model(p):
        return kj.log_likelihood(problem.model.replace(params=p), problem.data)

    values = problem.model.params
    assert_allclose(problem.simulations().simulation, closed_form(**values), rtol, 1e-9)
    for score in [problem.log_likelihood, *[of_the_model] * with_model]:
        both = (jax.tree.leaves(jax.value_and_grad(f)(values)) for f in (score, expected))
        assert_allclose(*both, rtol, 1e-9)


@pytest.mark.thorough
def test_equilibria_have_the_right_slopes_where_totals_or_the_path_decide(tmp_path):
    """A and B conserve a total that a volume weighs. X ends as Y or as Z, for good."""
    model = (
        "compartment v = 1; species A = 0; species B = 0 in v; a = 1; k = 1; m = 1; A <- a;"
        "J: A -> B @ k * A - B; species X = 1; species Y = 0; species Z = 0; w = 1; v <- w;"
        "K: X -> Y @ k * X; L: X -> Z @ m * X"
    )
    rows = measured([0, 0, INF], names=["y0", "y1", "y0"], preequilibrationConditionId="before")
    conditions = {"conditionId": ["before", "c"], "k": ["k1", "k2"]}
    values = {"a": 3.0, "k1": 2.0, "k2": 1e-3, "m": 0.5, "w": 4.0}
    problem = kj.read_petab(petab(tmp_path, model, values, seen("A", "Y"), rows, conditions))
    assert_like(
        problem, lambda a, k1, k2, m, w: [a / (1 + w * k1), k1 / (k1 + m), a / (1 + w * k2)]
    )


@pytest.mark.thorough
def test_an_equilibrium_waits_for_a_slow_mode_and_for_a_late_stimulus(tmp_path):
    model = (
        "a = 1; b = 1; c = 0; k = 1; a' = 1e4 * (b - a); b' = 1e-7 * (k - b);"
        "c' = piecewise(k, time > 5000, 0) - c"
    )
    rows = measured([INF, INF], names=["y0", "y1"])
    problem = kj.read_petab(petab(tmp_path, model, {"k": 1.01}, seen("a", "c"), rows))
    assert_like(problem, lambda k: [k, k], with_model=False)


def test_a_model_that_never_rests_says_so(tmp_path):
    model = "a = 1; b = 0; k = 1; a' = b; b' = -k * a"
    path = petab(tmp_path, model, {"k": 1.0}, seen("a"), measured([1, INF]))
    problem = kj.read_petab(path, max_steps=500)
    assert jax.value_and_grad(problem.log_likelihood)({"k": 1.0}) == (-INF, {"k": 0.0})
    with pytest.raises(kj.EstimationError, match="NO_EQUILIBRIUM at row 1"):
        problem.simulations()


def test_slopes_of_a_switch_time_and_of_a_system_that_happens_to_rest(tmp_path):
    model = "a = 0; b = 1; tau = 1; k = 1; a' = piecewise(0, time < tau, 1) - a; b' = k - b^2"
    rows = measured([3, 3], names=["y0", "y1"])
    problem = kj.read_petab(petab(tmp_path, model, {"tau": 1.3, "k": 1.0}, seen("a", "b"), rows))

    def closed_form(tau, k):
        r = jnp.sqrt(k)
        return [1 - jnp.exp(tau - 3), r * (1 + r * jnp.tanh(3 * r)) / (r + jnp.tanh(3 * r))]

    assert_like(problem, closed_form, with_model=False)


def test_a_state_that_stays_tiny_is_still_exact(tmp_path):
    model = "a = 1; a' = -a; b = 0; k = 1; b' = 1e-20 * k * sin(20 * time)"
    problem = kj.read_petab(petab(tmp_path, model, {"k": 2.0}, seen("1e21 * b"), measured([1.0])))
    assert_allclose(problem.simulations().simulation, 1 - np.cos(20), rtol=1e-6)


@pytest.mark.thorough
def test_periods_keep_the_past_and_experiments_that_share_a_run_stay_apart(tmp_path):
    model = "a = 0; k = 1; j = 0; j <- 2 * k; a' = j + k; g = 1"
    conditions = {
        "conditionId": ["one", "two", "two", "other"],
        "targetId": ["k", "k", "a", "g"],
        "targetValue": ["p", "k + a", "a / 2", 10],
    }
    experiments = {
        "experimentId": ["e", "e", "f", "g"],
        "time": [1, 2, 0, 0],
        "conditionId": ["one", "two", "other", ""],
    }
    rows = measured([1.5, 2, 3, 2, 1], experimentId=["e", "e", "e", "f", "g"])
    path = petab(tmp_path, model, {"p": 0.7}, seen("g * a"), rows, conditions, experiments)
    assert_like(kj.read_petab(path), lambda p: [1.5 * p, 1.5 * p, 7.5 * p, 60.0, 3.0])


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["normal", "laplace"])
@pytest.mark.parametrize("scale", ["lin", "log10"])
def test_each_noise_has_its_density(family, scale, tmp_path):
    path = decay(tmp_path, noiseDistribution=family, observableTransformation=scale)
    problem, density = kj.read_petab(path), stats.norm if family == "normal" else stats.laplace
    g, slope = (np.log10, 1 / (Y * np.log(10))) if scale == "log10" else (np.asarray, 1)
    expected = np.sum(np.log(slope * density.pdf(g(Y), g(2 * np.exp(-0.4 * T)), 0.2)))
    assert_allclose(problem.log_likelihood(), expected, atol=1e-5)
    assert_allclose(kj.log_likelihood(problem.model, problem.data), expected, atol=1e-5)


@pytest.mark.slow
def test_a_prior_on_a_parameters_scale_is_sampled_as_a_density_there(tmp_path):
    prior = {"objectivePriorType": "parameterScaleNormal", "objectivePriorParameters": "-1;0.5"}
    vague = {"nominalValue": 50.0, "estimate": 0}
    problem = kj.read_petab(decay(tmp_path, {"k": {"nominalValue": 0.1} | prior, "s": vague}))
    drawn = np.log10(kj.sample_posterior(problem.fit(), key=jax.random.key(0)).samples["k"])
    # The data says next to nothing. Without the Jacobian, the mean would be -0.42.
    assert_allclose([drawn.mean(), drawn.std()], [-1, 0.5], atol=0.06)


def test_a_fit_with_a_prior_finds_the_maximum_and_serves_as_any_other(tmp_path):
    prior = {"objectivePriorType": "parameterScaleNormal", "objectivePriorParameters": "-1;0.5"}
    problem = kj.read_petab(decay(tmp_path, {"k": {"nominalValue": 900.0} | prior, "s": 1.0}))

    def cost(z):
        fits = stats.norm.logpdf(Y, 2 * np.exp(-(10 ** z[0]) * T), 10 ** z[1])
        return -fits.sum() - stats.norm.logpdf(z[0], -1, 0.5)

    best = optimize.minimize(cost, [-0.3, -1], tol=1e-12)
    fit = problem.fit(starts=6, key=jax.random.key(0))
    assert fit.converged and len(fit.starts) == 6
    assert_allclose([fit.values["k"], fit.values["s"]], 10**best.x, rtol=1e-4)
    assert_allclose(fit.log_likelihood + fit.log_prior, -best.fun, atol=1e-5)
    assert_allclose(problem.log_likelihood(fit.values), fit.log_likelihood, atol=1e-5)
    plain = kj.fit(fit.model, problem.data, free=["k", "s"])
    assert_allclose(*(jax.tree.leaves(x.stderr) for x in (fit, plain)), rtol=1e-3)
    assert_allclose(*(x.profile("k").upper for x in (fit, plain)), rtol=1e-3)
    assert_allclose(*(jax.tree.leaves(x.interval()) for x in (fit, plain)), rtol=1e-3)
    fit.save(tmp_path / "fit.json")
    assert kj.load_fit(tmp_path / "fit.json", problem.model).values == fit.values
    objective = problem.objective()
    assert_allclose(objective(objective.start), cost(np.log10([900, 1])), rtol=1e-6)


def test_a_fit_under_laplace_noise_is_a_median_with_its_known_error(tmp_path):
    y = np.random.default_rng(0).laplace(5, 0.5, 41)
    observable = seen("a", noiseFormula="s", noiseDistribution="laplace")
    path = petab(tmp_path, "a = 1", {"a": 1.0, "s": 1.0}, observable, measured(np.zeros(41), y))
    fit, scale = kj.read_petab(path).fit(), np.mean(np.abs(y - np.median(y)))
    assert fit.converged
    assert_allclose([fit.values["a"], fit.values["s"]], [np.median(y), scale], atol=1e-3)
    assert_allclose(list(fit.stderr.values()), scale / 41**0.5, rtol=1e-3)
    assert_allclose(fit.log_likelihood, -41 * (np.log(2 * scale) + 1), atol=2e-3)


def test_values_may_be_batched_and_may_name_what_is_not_estimated(tmp_path):
    problem = kj.read_petab(decay(tmp_path, {"k": 0.4, "s": {"nominalValue": 0.2, "estimate": 0}}))
    sizes, residual = np.array([0.1, 0.3]), Y - 2 * np.exp(-0.4 * T)
    slopes = jax.vmap(jax.grad(lambda s: problem.log_likelihood({"s": s})))(sizes)
    assert_allclose(slopes, residual @ residual / sizes**3 - len(Y) / sizes, rtol=1e-5)
    assert problem.model.param_names == ("k",)
    with pytest.raises(ValueError, match=r"'kk'.*Did you mean 'k'"):
        problem.log_likelihood({"kk": 1.0})


def test_a_plot_shows_the_measurements_and_a_curve_through_the_simulations(tmp_path):
    (axis,) = kj.plot.experiments(kj.read_petab(decay(tmp_path)), {"k": 0.6}).axes
    points, (t, curve) = (line.get_data() for line in axis.lines)
    assert_allclose(points, [T, Y])
    assert_allclose(curve, 2 * np.exp(-0.6 * t), rtol=1e-6)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "observables.tsv", "lost.tsv", r"no file .*lost\.tsv"),
        ("problem.yaml", "model.xml", "file://model.xml", "web address"),
        ("problem.yaml", "format_version: 1", "a: &a [1]\nb: *a", "aliases"),
        ("problem.yaml", "format_version: 1", "format_version: 7", "version"),
        ("problem.yaml", "format_version: 1", "x: !!python/name:os.getcwd", "constructor"),
        ("observables.tsv", "\tA", "\tAA", "AA"),
        ("observables.tsv", "\tA", "\topen('ran', 'w')", "open"),
        ("observables.tsv", "\tA", "\tA * 9^9^9^9", "too large"),
        ("observables.tsv", "observableFormula", "formula", "observableFormula"),
        ("measurements.tsv", "y0", "y7", "y7"),
        ("measurements.tsv", "\nc\t", "\nnever\t", "never"),
        ("measurements.tsv", "\t0.5\t", "\t-0.5\t", "-0.5"),
        ("parameters.tsv", "log10", "log11", "log11"),
        ("model.xml", "<sbml", "<!DOCTYPE s []><sbml", r"model\.xml.*DOCTYPE"),
    ],
)
def test_a_mistake_is_named(file, old, new, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, text = decay(tmp_path), (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new, 1))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        kj.read_petab(path)
    assert not (tmp_path / "ran").exists()


def test_tables_as_a_spreadsheet_saves_them(tmp_path):
    expected = kj.read_petab(path := decay(tmp_path)).simulations()
    for table in tmp_path.glob("*.tsv"):
        text = table.read_text() + "\t" * table.read_text().split("\n")[0].count("\t") + "\n"
        table.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert_allclose(kj.read_petab(path).simulations().residual, expected.residual)
