"""Every method and verb on a few models, written against the public interface alone."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

KEY, ROWS = jax.random.key(7), 12
TRACK = {"a": kj.RandomWalk(0.04, 0.001)}
OTHER = {"b": kj.RandomWalk(0.1, 0.01)}
SWITCHING = [[0.9, 0.1], [0.2, 0.8]]
REGIMES = {"calm": {}, "rough": {"R": [0.3, 0.2]}}
TWO_STARTS = kj.Mixture([0.4, 0.6], [kj.Gaussian([2.7, 1.8], 0.03), kj.Gaussian([3.0, 2.2], 0.05)])

METHODS = {
    "KF": kj.KF(),
    "SteadyKF": kj.SteadyKF(),
    "EKF": kj.EKF(),
    "EKF-second-iterated": kj.EKF(order=2, iterations=3),
    "UKF": kj.UKF(),
    "UKF-iterated": kj.UKF(0.7, 2.0, 1.0, iterations=2),
    "CKF": kj.CKF(degree=5),
    "GHKF": kj.GHKF(),
    "CDKF": kj.CDKF(),
    "SimplexUKF": kj.SimplexUKF(0.2),
    "AdaptiveUKF": kj.AdaptiveUKF(),
    "EnKF": kj.EnKF(12, 1.02, keep_members=True),
    "ETKF": kj.ETKF(8, rotate=True),
    "ParticleFilter": kj.ParticleFilter(60, keep_members=True),
    "ParticleFilter-guided": kj.ParticleFilter(30, proposal=kj.EKF(), jitter=0.5),
    "RBPF": kj.RBPF(20, "turn"),
    "GaussianSum": kj.GaussianSum(3, prior=None, keep_members=True),
    "IMM": kj.IMM(REGIMES, SWITCHING),
    "MHE": kj.MHE(2, lower={"size": 1.9}, keep_window=True),
    "Constrained": kj.Constrained(kj.EKF(), lower={"size": 1.9}),
    "Gated": kj.Gated(kj.EKF(), level=0.7),
    "FixedLag": kj.FixedLag(kj.EKF(), 2),
    "IteratedSmoother": kj.IteratedSmoother(iterations=6, tolerance=np.inf),
    "Parallel": kj.Parallel(),
    "Joint": kj.Joint(kj.UKF(), TRACK | OTHER),
    "Dual": kj.Dual(kj.EKF(), kj.UKF(), TRACK),
    "ParameterFilter": kj.ParameterFilter(kj.EKF(), TRACK),
    "Repeated": kj.Repeated(kj.Joint(kj.EKF(), TRACK), 3),
    "Adaptive": kj.Adaptive(kj.EKF()),
    "Jackknife": kj.Jackknife(burn_in=8, subsets=4, free=["b"]),
    "TwoStage": kj.TwoStage(OTHER),
    "UnknownInput": kj.UnknownInput(kj.EKF(), "b"),
    "EnsembleUnknownInput": kj.EnsembleUnknownInput(12, "b"),
    "HInfinity": kj.HInfinity(30.0),
    "SlidingMode": kj.SlidingMode(0.1),
}
NESTED = {
    "Joint-Joint": kj.Joint(kj.Joint(kj.EKF(), TRACK), OTHER),
    "Joint-EnKF": kj.Joint(kj.EnKF(12, keep_members=True), TRACK),
    "Joint-ParticleFilter": kj.Joint(kj.ParticleFilter(60), TRACK),
    "Joint-IMM": kj.Joint(kj.IMM({"calm": {}, "rough": {"a.Q": 0.1}}, SWITCHING), TRACK),
    "Joint-GaussianSum": kj.Joint(kj.GaussianSum(2, prior=TWO_STARTS, split=1), TRACK),
    "Joint-Constrained": kj.Joint(kj.Constrained(kj.EKF(), upper={"a": 0.82}), TRACK),
    "Joint-FixedLag": kj.Joint(kj.FixedLag(kj.EKF(), 1), TRACK),
    "Joint-Parallel": kj.Joint(kj.Parallel(METHODS["IteratedSmoother"]), TRACK),
    "FixedLag-Joint": kj.FixedLag(kj.Joint(kj.EKF(), TRACK), 1),
    "FixedLag-IteratedSmoother": kj.FixedLag(METHODS["IteratedSmoother"], 1),
    "Gated-ParameterFilter": kj.Gated(METHODS["ParameterFilter"]),
    "Gated-Joint": kj.Gated(kj.Joint(kj.EKF(), TRACK), level=0.7),
    "Repeated-EnKF": kj.Repeated(kj.Joint(kj.EnKF(12), TRACK), 2),
    "Repeated-ParameterFilter": kj.Repeated(METHODS["ParameterFilter"], 2),
    "Dual-recurrent": kj.Dual(kj.EKF(), kj.EKF(), TRACK, order="sequential", recurrent=True),
    "Dual-Joint": kj.Dual(kj.Joint(kj.EKF(), OTHER), kj.EnKF(8), TRACK),
    "Jackknife-hand-over": kj.Jackknife(
        burn_in=6, subsets=4, free=["b"], hand_over=kj.Joint(kj.EKF(), OTHER), patience=1
    ),
}


def _matrix(t, u, p):
    return jnp.array([[1.0, 0.02], [0.01, p["a"]]])


def _drive(t, u, p):
    return jnp.array([0.05, 0.4]) * p["b"]


def _rates(t, x, u, p):
    return jnp.array(
        [0.05 * x[1] * u[0], 0.4 * p["b"] - (1 - p["a"]) * x[1] + 0.02 * jnp.sin(x[0])]
    )


def _on_circle(angle):
    return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))


def _map(t, x, u, p):
    turn, size = x + _rates(t, x, u, p)
    return jnp.array([_on_circle(turn), size])


def _noisy_map(t, x, u, p, w):
    return x + _rates(t, x, u, p) + w * x / 2


def _seen(t, x, u, p):
    return jnp.array([_on_circle(x[0]), x[1] + 0.1 * jnp.cos(x[0])])


def _dosed(t, x, u, p):
    return x + jnp.array([0.0, 0.02]) * u[0]


def _counted(t, x, u, p):
    return jnp.array([x[0], 3 * x[1] ** 2])


def model(name):
    linear = kj.Linear(_matrix, _drive), kj.Linear(np.eye(2))
    scales = {"periodic": {"turn": 2 * np.pi, "bearing": 2 * np.pi}, "log_states": ["size"]}
    functions, options = {
        "linear": (linear, {"Q": [[0.02, 0.01], [0.01, 0.03]], "R": [[0.1, 0.02], [0.02, 0.05]]}),
        "diffuse": (
            linear,
            {"prior": kj.Gaussian([2.9, 2.0], [np.inf, 0.1]), "cross_cov": np.diag([0.01, 0])},
        ),
        "map": ((kj.Discrete(_map), _seen), scales),
        "coloured": (
            (kj.Discrete(kj.NonAdditive(_noisy_map)), _seen),
            scales | {"coloured": kj.Coloured(0.01, time=2.0, state="size")},
        ),
        "ODE": (
            (kj.ODE(_rates, diffrax.Heun(), steps=2, jump=_dosed), _seen),
            scales | {"coloured": kj.Coloured(0.02, time=2.0, output="reading")},
        ),
        "adaptive": ((kj.ODE(_rates, rtol=1e-9), _seen), scales),
        "counts": ((kj.Discrete(_map), _counted), scales | {"family": {"reading": kj.Poisson()}}),
    }[name]
    arguments = {
        "Q": [0.02, 0.01],
        "R": [0.1, 0.05],
        "prior": kj.Gaussian([2.9, 2.0], [0.2, 0.1]),
        "params": {"a": kj.Param(0.8, lower=0, upper=1), "b": 1.0},
        "states": ("turn", "size"),
        "outputs": ("bearing", "reading"),
        "inputs": ("drive",),
    }
    return kj.Model(*functions, **arguments | options)


def data(name, rows=ROWS):
    """The bearing crosses the seam at pi, and two entries are missing."""
    k = np.arange(rows)
    y = np.column_stack([2.8 + 0.1 * k + 0.3 * np.sin(2.1 * k), 2 + 0.3 * np.sin(4 * k + 1)])
    censored = None
    if name not in ("linear", "diffuse"):
        y[:, 0] = np.arctan2(np.sin(y[:, 0]), np.cos(y[:, 0]))
    if name == "counts":
        y[:, 1], censored = np.round(3 * y[:, 1] ** 2), np.zeros((rows, 2), int)
        censored[7, 0] = 1
    y[2, 0] = y[5, 0] = np.nan
    uneven = 0.25 * (k > 6) * (name in ("ODE", "adaptive"))
    return kj.Data(y, k + uneven, 1 + 0.1 * np.cos(k), censored=censored)


def flat(tree):
    """The arrays of a nest of dicts and tuples, by their paths."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf, float)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def read(estimate):
    """All that a user can read off an estimate."""
    names = ["mean", "innovation", "output_mean", "prediction", "log_likelihood", "status"]
    found = dict(estimate.extras)
    for group in ("params", "lagged_params"):
        if group in found:
            found[group] = {k: (x.mean, x.std, x.interval()) for k, x in found[group].items()}
    if estimate.has_covariance:
        names += ["cov", "std", "innovation_cov", "output_std"]
        found["interval"] = estimate.interval()
    return found | {name: getattr(estimate, name) for name in names}


def stepped(name, stream, rows):
    """The stream after these rows of the model's data, and its last estimate."""
    own, series = model(name), data(name)
    for k in rows:
        stream, estimate = kj.step(own, stream, series.y[k], series.t[k], series.u[k])
    return stream, estimate


def _verb(name, method, verb):
    own, series = model(name), data(name)
    if verb == "gradient":

        def score(a, R):
            changed = own.replace(params={"a": a}, R=R)
            return kj.log_likelihood(changed, series, method, key=KEY)

        return jax.value_and_grad(score, (0, 1))(0.8, own.R)
    if verb == "forecast":
        future = {"t": series.t[-1] + np.array([1, 2]), "u": [1.0, 1.1]}
        return read(kj.forecast(own, series, method, **future, key=KEY, throw=False))
    return read(getattr(kj, verb)(own, series, method, key=KEY, throw=False))


def fitted(fit):
    return fit.values, fit.stderr, fit.interval(), fit.log_likelihood, fit.aic, fit.converged


def fit(name="map"):
    return kj.fit(model(name), data(name, 40), free=["a", "b", "R"])


def _after_a_fit():
    found = fit()
    profile, bootstrap = found.profile("a"), found.bootstrap(4, key=KEY)
    future = found.forecast(data("map", 40), t=[40, 41], u=[1, 1], draws=8)
    return fitted(found), profile.lower, profile.upper, bootstrap.samples, read(future)


def pooled_fit():
    series = [data("linear", 30), data("linear", 20)]
    return kj.fit(model("linear"), series, free=["R"], per_series=["b"])


def _least_squares():
    found = kj.least_squares(model("map"), data("map", 40))
    profile, bootstrap = found.profile("b"), found.bootstrap(3, key=KEY)
    return fitted(found), found.noise_scale, profile.lower, profile.upper, bootstrap.samples


def _simulated(name):
    series = data(name)
    states, drawn = kj.simulate(model(name), series.t, u=series.u, key=KEY)
    return states, drawn.y


def experiment(**changes):
    series = data("map")
    options = {
        "methods": {"EKF": kj.EKF(), "Joint": kj.Joint(kj.EnKF(12), TRACK)},
        "runs": 6,
        "key": KEY,
        "u": series.u,
        "grid": {"R": [0.05, 0.1]},
    }
    return kj.monte_carlo(changes.pop("model", model("map")), series.t, **options | changes)


def tables(found):
    names = ("to_dataframe", "by_state", "over_time", "by_run")
    return {name: getattr(found, name)().to_numpy(float) for name in names}


def _diagnosed():
    found = kj.diagnose(model("map"), data("map", 40))
    return found.standardised, [check.p_value for check in found.checks.values()]


_PLAN = {
    "linear": ("KF SteadyKF Parallel Gated FixedLag", "filter smooth forecast gradient"),
    "diffuse": ("KF UKF Parallel Joint MHE IteratedSmoother", "smooth filter"),
    "map": (" ".join([*METHODS, *NESTED]), "filter smooth"),
    "coloured": ("EKF UKF EnKF ParticleFilter RBPF Joint", "filter"),
    "ODE": ("EKF EKF-second-iterated CDKF ETKF ParticleFilter IMM Joint Dual", "filter smooth"),
    "adaptive": ("EKF UKF EnKF", "forecast"),
    "counts": ("EKF UKF-iterated ParticleFilter", "smooth"),
}
_GRADIENTS = "EKF UKF ETKF ParticleFilter IMM Gated Joint Dual IteratedSmoother"

# Those that the release refused have no recorded result.
CASES = {
    f"{name}/{method}/{verb}": functools.partial(_verb, name, (METHODS | NESTED)[method], verb)
    for name, (methods, verbs) in [*_PLAN.items(), ("map", (_GRADIENTS, "gradient"))]
    for method in methods.split()
    for verb in verbs.split()
} | {
    "fit": _after_a_fit,
    "fit/pooled": lambda: fitted(pooled_fit()),
    "least_squares": _least_squares,
    "identifiability": lambda: kj.identifiability(model("map"), data("map")).sensitivities,
    "diagnose": _diagnosed,
    "steady_state": lambda: tuple(kj.steady_state(model("linear"))),
    "smooth/at": lambda: read(kj.smooth(model("ODE"), data("ODE"), at=[0.5, 7.1])),
    "sample_paths": lambda: kj.sample_paths(model("map"), data("map"), size=3, key=KEY),
    "simulate/map": lambda: _simulated("map"),
    "simulate/ODE": lambda: _simulated("ODE"),
    "simulate/adaptive": lambda: _simulated("adaptive"),
    "simulate/counts": lambda: _simulated("counts"),
    "monte_carlo": lambda: tables(experiment()),
    "monte_carlo/smooth": lambda: tables(experiment(methods=kj.UKF(), smooth=True)),
}

_WHOLE_RECORD = ("IteratedSmoother", "ParameterFilter", "Repeated", "Jackknife")
# The model and the method of each stored stream.
STREAMS = {
    name: ("linear" if name in ("KF", "SteadyKF", "Parallel") else "map", method)
    for name, method in (METHODS | NESTED).items()
    if name != "Joint-Parallel" and not any(word in name for word in _WHOLE_RECORD)
} | {"diffuse": ("diffuse", kj.KF())}
SAVED_AFTER = 5


def first_rows(name):
    own, method = STREAMS[name]
    return stepped(own, kj.start(model(own), method, key=KEY), range(SAVED_AFTER))[0]


def last_rows(name, stream):
    return read(stepped(STREAMS[name][0], stream, range(SAVED_AFTER, ROWS))[1])
