"""A space of the user's own, whose point has more entries than its tangent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as Reference

import kalmanjax as kj

from .spaces import Circle, Rotation, inverse, rotate

T, KEY = np.arange(30) * 0.3, jax.random.key(1)


def unit(angle):
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1)


def pendulum(kind, space):
    """A pendulum that swings over the top. Its angle is a number or a unit vector."""
    point = unit if isinstance(space, Circle) else jnp.asarray
    vector = jnp.asarray if isinstance(space, Circle) else unit

    def rates(t, x, u, p):
        return {"angle": x["rate"], "rate": -p["g"] * vector(x["angle"])[1]}

    def step(t, x, u, p):
        rate = x["rate"] + 0.3 * rates(t, x, u, p)["rate"]
        return {"angle": space.plus(x["angle"], 0.3 * rate), "rate": rate}

    return kj.Model(
        kj.ODE(rates, rtol=1e-9) if kind == "ODE" else kj.Discrete(step),
        lambda t, x, u, p: {"seen": x["angle"], "height": vector(x["angle"])[0]},
        Q={"angle": 1e-3, "rate": 4e-3},
        R={"seen": 0.02, "height": 0.01},
        prior=kj.Gaussian({"angle": point(0.3), "rate": 2.6}, {"angle": 0.05, "rate": 0.02}),
        params={"g": kj.Param(1.0, lower=0)},
        states=kj.States(angle=space, rate=()),
        outputs=kj.States(seen=space, height=()),
    )


MODELS = {kind: (pendulum(kind, Circle()), pendulum(kind, kj.Angle())) for kind in ("map", "ODE")}


@pytest.fixture(scope="module")
def series():
    y = np.array(kj.simulate(MODELS["map"][1], T, key=KEY)[1].y)
    y[4], y[7, 0], y[11, 1] = np.nan, np.nan, np.nan
    on_circle = np.column_stack([unit(y[:, 0]), y[:, 1]])
    # Half a point says nothing, so it counts as missing.
    on_circle[7, 0] = 0.5
    return kj.Data(on_circle, T), kj.Data(y, T)


def assert_same(curved, flat, tolerance=1e-7):
    for name, actual, expected in [
        ("angle", curved.states["angle"].mean, unit(flat.states["angle"].mean)),
        ("rate", curved.states["rate"].mean, flat.states["rate"].mean),
        ("cov", curved.cov, flat.cov),
        ("innovation", curved.innovation, flat.innovation),
        ("outputs", curved.output_mean[..., :2], unit(flat.output_mean[..., 0])),
        ("output_std", curved.output_std, flat.output_std),
        ("log_likelihood", curved.log_likelihood, flat.log_likelihood),
    ]:
        assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, err_msg=name)


JOINT = kj.Joint(kj.EKF(), {"g": kj.RandomWalk(0.04, 1e-4)})


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "verb", "method"),
    [
        ("map", kj.smooth, kj.EKF()),
        ("map", kj.smooth, kj.UKF()),
        ("ODE", kj.filter, JOINT),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("ODE", kj.smooth, kj.UKF()),
                ("map", kj.filter, kj.EKF(iterations=3)),
                ("map", kj.filter, kj.GHKF()),
                ("map", kj.filter, kj.CDKF()),
                ("map", kj.filter, kj.Gated(kj.EKF(), level=0.9)),
                ("map", kj.smooth, kj.FixedLag(JOINT, 2)),
                ("map", kj.filter, kj.Repeated(JOINT, 2)),
            ]
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else getattr(x, "__name__", type(x).__name__),
)
def test_a_circle_is_an_angle(series, kind, verb, method):
    assert_same(*(verb(*each, method) for each in zip(MODELS[kind], series, strict=True)), 1e-6)


def test_a_stream_on_a_circle(series):
    model, data, stream = MODELS["map"][0], series[0], kj.start(MODELS["map"][0])
    for row in range(9):
        stream, est = kj.step(model, stream, data.y[row], T[row])
    assert_allclose(est.mean, kj.smooth(model, data[:9]).mean[-1], atol=1e-10)


@pytest.mark.parametrize("kind", ["map", pytest.param("ODE", marks=pytest.mark.slow)])
def test_draws_stay_on_the_circle(kind):
    (x, data), (angles, flat) = (kj.simulate(model, T, key=KEY) for model in MODELS[kind])
    assert_allclose(np.hypot(x[:, 0], x[:, 1]), 1, rtol=1e-12)
    assert_allclose(np.hypot(data.y[:, 0], data.y[:, 1]), 1, rtol=1e-12)
    if kind == "map":
        assert_allclose(x[:, :2], unit(angles[:, 0]), atol=1e-9)
        assert_allclose(data.y[:, :2], unit(flat.y[:, 0]), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("verb", [kj.fit, kj.least_squares])
def test_fits_on_a_circle(series, verb):
    curved, flat = (verb(*each, free=["g"]) for each in zip(MODELS["map"], series, strict=True))
    assert curved.converged and curved.observations == flat.observations
    assert_allclose(curved.values["g"], flat.values["g"], rtol=1e-5)
    assert_allclose(curved.stderr["g"], flat.stderr["g"], rtol=1e-3)
    fits = zip((curved, flat), series, strict=True)
    assert_same(*(fit.forecast(data, t=[9.0, 9.3], draws=8) for fit, data in fits), 1e-3)


@pytest.mark.slow
def test_scores_and_checks_on_a_circle(series):
    curved, flat = (kj.monte_carlo(model, T, runs=8, key=KEY) for model in MODELS["map"])
    scores = ["rmse", "nees", "nis", "coverage", "crps", "ssr"]
    assert_allclose(curved.to_dataframe()[scores], flat.to_dataframe()[scores], rtol=1e-6)
    assert_allclose(curved.by_state()["rmse"], flat.by_state()["rmse"], rtol=1e-6)
    curved, flat = (kj.diagnose(*each) for each in zip(MODELS["map"], series, strict=True))
    assert_allclose(curved.standardised, flat.standardised, atol=1e-7)
    assert curved.checks["observability"].ok


def spin(t, x, u, p):
    return {"attitude": u - x["bias"], "bias": 0.0}


def gravity_and_north(t, x, u, p):
    return jnp.hstack([rotate(inverse(x["attitude"]), axis) for axis in jnp.eye(3)[1:]])


BODY = kj.Model(
    kj.ODE(spin),
    gravity_and_north,
    Q={"attitude": 1e-3, "bias": 0.0},
    R=0.01,
    prior=kj.Gaussian({"attitude": [1.0, 0, 0, 0], "bias": 0.0}, {"attitude": 0.02, "bias": 0.01}),
    states=kj.States(attitude=Rotation(), bias=3),
)
RATES = np.column_stack([np.sin(T), 2 + 0 * T, np.cos(2 * T)])


def multiplicative_ekf(y):
    """The textbook's filter, with SciPy's rotations and Van Loan's matrices."""
    from scipy.linalg import expm

    def skew(v):
        return np.cross(np.eye(3), v)

    attitude, bias, P, path = (
        Reference.identity(),
        np.zeros(3),
        np.diag([0.02] * 3 + [0.01] * 3),
        [],
    )
    for row in range(len(T)):
        if row:
            rate, F = RATES[row - 1] - bias, np.zeros((6, 6))
            F[:3] = np.hstack([-skew(rate), -np.eye(3)])
            both = expm(0.3 * np.block([[-F, np.diag([1e-3] * 3 + [0] * 3)], [0 * F, F.T]]))
            A, attitude = both[6:, 6:].T, attitude * Reference.from_rotvec(0.3 * rate)
            P = A @ P @ A.T + A @ both[:6, 6:]
        seen = attitude.inv().apply(np.eye(3)[1:])
        H = np.pad(np.vstack([skew(v) for v in seen]), [(0, 0), (0, 3)])
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.01 * np.eye(6))
        step, reset = K @ (y[row] - seen.ravel()), np.eye(6)
        # The right Jacobian carries the covariance to the new estimate.
        reset[:3, :3] = expm(np.block([[-skew(step[:3]), np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]
        attitude, bias = attitude * Reference.from_rotvec(step[:3]), bias + step[3:]
        P = reset @ (P - K @ H @ P) @ reset.T
        path.append((attitude.as_matrix(), bias, P))
    return map(np.array, zip(*path, strict=True))


@pytest.mark.thorough
def test_a_rotation_gives_the_multiplicative_ekf():
    data = kj.simulate(BODY, T, key=KEY, u=RATES)[1]
    est, (attitude, bias, cov) = kj.filter(BODY, data), multiplicative_ekf(np.asarray(data.y))
    block = est.states["attitude"]
    assert (block.mean.shape, block.std.shape, est.mean.shape) == ((30, 4), (30, 3), (30, 7))
    assert_allclose(np.linalg.norm(block.mean, axis=1), 1, rtol=1e-12)
    matrices = Reference.from_quat(np.array(block.mean), scalar_first=True).as_matrix()
    assert_allclose(matrices, attitude, atol=1e-6)
    assert_allclose(est.states["bias"].mean, bias, atol=1e-6)
    assert_allclose(est.cov, cov, atol=1e-8)


class Kinked(Circle):
    def plus(self, x, delta):
        return super().plus(x, jnp.sign(delta) * jnp.sqrt(delta**2))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m, d: kj.filter(m, d, kj.EnKF(9), key=KEY), "EnKF adds vectors.* space Circle"),
        (lambda m, d: kj.start(m, kj.Gated(kj.MHE(2))), "MHE adds vectors"),
        (lambda m, d: kj.filter(m.replace(Q=np.ones(3)), d), "2 entries in the tangent"),
        (lambda m, d: m.replace(states=kj.States(angle=Kinked(), rate=())), "finite derivatives"),
        (
            lambda m, d: BODY.replace(prior=kj.Gaussian({"attitude": np.zeros(4), "bias": 0}, 1)),
            "must lie on the space",
        ),
    ],
)
def test_refusals(series, attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt(MODELS["map"][0], series[0])
