"""Rotations and poses, against SciPy, matrix exponentials and a filter that is written out."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation

import kalmanjax as kj

GROUPS = [(kj.SO3, 3), (kj.SE2, 3), (kj.SE3, 6)]
KEY, GRAVITY = jax.random.key(0), np.array([0.0, 0.0, 1.0])


def rotation(q):
    return Rotation.from_quat(np.asarray(q), scalar_first=True)


def skew(v):
    return np.cross(np.eye(3), v)


def generator(group, v):
    if group is kj.SE2:
        return np.array([[0, -v[2], v[0]], [v[2], 0, v[1]], [0, 0, 0]])
    if group is kj.SO3:
        return skew(v)
    return np.block([[skew(v[3:]), v[:3, None]], [np.zeros((1, 4))]])


def matrix(group, x):
    if group is kj.SO3:
        return rotation(x).as_matrix()
    turn = expm(x[2] * np.array([[0, -1], [1, 0]])) if group is kj.SE2 else matrix(kj.SO3, x[3:])
    return np.block([[turn, np.asarray(x)[: len(turn), None]], [np.zeros(len(turn)), 1]])


@pytest.mark.parametrize(("group", "dim"), GROUPS)
@pytest.mark.parametrize("angle", [0, 1e-9, 1e-4, 0.19, 0.21, 0.99, 1.01, 1.99, 2.01, 3.14])
def test_the_algebra_is_that_of_matrices(group, dim, angle):
    step, other = np.random.default_rng(1).normal(size=(2, dim))
    turn = slice(2, 3) if group is kj.SE2 else slice(-3, None)
    step[turn] *= angle / np.linalg.norm(step[turn])
    x, origin = group.exp(step), group.exp(other)
    assert_allclose(matrix(group, x), expm(generator(group, step)), atol=1e-14)
    assert_allclose(group.log(x), step, atol=1e-14, rtol=1e-13)
    moved = group.plus(origin, step)
    assert_allclose(matrix(group, moved), matrix(group, origin) @ matrix(group, x), atol=1e-14)
    assert_allclose(group.minus(moved, origin), step, atol=1e-13)
    assert_allclose(matrix(group, group.inverse(x)), np.linalg.inv(matrix(group, x)), atol=1e-14)
    if group is not kj.SO3:
        point = other[: len(matrix(group, x)) - 1]
        assert_allclose(group.transform(x, point), (matrix(group, x) @ [*point, 1])[:-1])


@pytest.mark.thorough
@pytest.mark.parametrize("size", [0.0, 1e-12, 1e-6, 1e-3, 0.5])
def test_second_derivatives_hold_at_and_near_zero(size):
    at = size * np.array([0.3, -0.2, 0.1, 0.6, -0.7, 0.4])

    def position(*v):
        a = mpmath.matrix(
            [[0, -v[5], v[4], v[0]], [v[5], 0, -v[3], v[1]], [-v[4], v[3], 0, v[2]], [0] * 4]
        )
        return mpmath.expm(a)[0, 3]

    with mpmath.workdps(40):
        pairs = [(1, 5), (0, 4), (4, 4), (3, 5)]
        exact = [
            float(mpmath.diff(position, list(at), np.bincount(x, minlength=6).tolist()))
            for x in pairs
        ]
    hessian = jax.hessian(lambda v: kj.SE3.exp(v)[0])(at)
    assert_allclose([hessian[pair] for pair in pairs], exact, atol=1e-14)
    for group, dim in GROUPS:
        for second in (jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))):
            assert_allclose(second(lambda v, g=group: g.log(g.exp(v)))(at[:dim]), 0, atol=1e-13)


def test_conversions_are_scipys_along_any_axes():
    turns = Rotation.concatenate(
        [Rotation.random(40, rng=0), Rotation.from_rotvec(np.pi * np.eye(3))]
    )
    q, v = turns.as_quat(scalar_first=True), np.array([1.0, -2.0, 0.5])
    assert_allclose(kj.SO3.rotate(q, v), turns.apply(v), atol=1e-14)
    assert_allclose(kj.SO3.to_matrix(q), turns.as_matrix(), atol=1e-14)
    assert_allclose(kj.SO3.minus(kj.SO3.from_matrix(turns.as_matrix()), q), 0, atol=1e-14)
    assert_allclose(kj.SO3.to_euler(q[:40]), turns[:40].as_euler("xyz"), atol=1e-13)
    assert_allclose(kj.SO3.log(q), kj.SO3.log(-q), atol=0)
    upright = kj.SO3.from_euler([[0.3, np.pi / 2, -1.0], [2.0, -np.pi / 2, 0.5]])
    assert_allclose(
        kj.SO3.minus(kj.SO3.from_euler(kj.SO3.to_euler(upright)), upright), 0, atol=1e-14
    )
    with pytest.raises(ValueError, match=r"SO3.rotate needs q of shape \(4,\)"):
        kj.SO3.rotate(v, q)


def spin(t, x, u, p, dt):
    return x | {"q": kj.SO3.plus(x["q"], p["scale"] * (u - x["bias"]) * dt)}


def sense(t, x, u, p):
    return {"up": kj.SO3.rotate(kj.SO3.inverse(x["q"]), GRAVITY), "camera": x["q"]}


def body(**changes):
    return kj.Model(
        kj.Discrete(spin, gap=True),
        sense,
        Q={"q": 4e-3, "bias": 1e-5},
        R={"up": 0.01, "camera": 0.02},
        prior=kj.Gaussian({"q": [1.0, 0, 0, 0], "bias": np.zeros(3)}, {"q": 0.02, "bias": 1e-3}),
        params={"scale": 1.0},
        states=kj.States(q=kj.SO3(), bias=3),
        outputs=kj.States(up=3, camera=kj.SO3()),
    ).replace(**changes)


def record(rows=30):
    rng = np.random.default_rng(0)
    t, u = np.cumsum(rng.uniform(0.05, 0.3, rows)), 2 * rng.normal(size=(rows, 3))
    truth, data = kj.simulate(body(), t, u=u, key=KEY)
    y = np.array(data.y)
    y[1::3, 3:], y[4::5] = np.nan, np.nan
    return truth, kj.Data(y, t, u)


def right_jacobian(v):
    return expm(np.block([[-skew(v), np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]


def error_state_filter_and_smoother(data):
    """Sola's equations, with the reset, and Rauch, Tung and Striebel's."""
    q, b, P = Rotation.identity(), np.zeros(3), np.diag([0.02] * 3 + [1e-3] * 3)
    rows, total, F = [], 0.0, np.eye(6)
    for k, y in enumerate(np.asarray(data.y)):
        if k:
            turn = (np.asarray(data.u[k - 1]) - b) * (dt := data.gaps[k])
            step = Rotation.from_rotvec(turn)
            F = np.block([[step.as_matrix().T, -right_jacobian(turn) * dt], [np.eye(6)[3:]]])
            q, P = q * step, F @ P @ F.T + np.diag([4e-3] * 3 + [1e-5] * 3) * dt
        up, seen, before = q.inv().apply(GRAVITY), ~np.isnan(y[:6]), P
        turned = (q.inv() * rotation(y[3:])).as_rotvec() if seen[3] else np.zeros(3)
        v, H = (
            np.r_[y[:3] - up, turned][seen],
            np.pad(np.r_[skew(up), np.eye(3)], [(0, 0), (0, 3)])[seen],
        )
        S = H @ P @ H.T + np.diag(np.repeat([0.01, 0.02], 3)[seen])
        K = P @ H.T @ np.linalg.inv(S)
        total -= (v @ np.linalg.solve(S, v) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        shift = K @ v
        reset = block_diag(right_jacobian(shift[:3]), np.eye(3))
        q, b, P = (
            q * Rotation.from_rotvec(shift[:3]),
            b + shift[3:],
            reset @ (P - K @ S @ K.T) @ reset.T,
        )
        rows.append((q, b, P, F, before, shift, reset))
    smoothed, later = [rows[-1][0]], np.zeros(6)
    for (q, _, P, *_), (*_, F, before, shift, reset) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        later = P @ F.T @ np.linalg.solve(before, shift + np.linalg.solve(reset, later))
        smoothed.insert(0, q * Rotation.from_rotvec(later[:3]))
    return rows, total, smoothed


@pytest.mark.thorough
def test_autodiff_gives_the_error_state_filter(both_paths):
    data = record()[1]
    rows, total, smoothed = error_state_filter_and_smoother(data)
    est = kj.filter(body(), data)
    assert_allclose(est.log_likelihood, total, rtol=1e-11)
    assert_allclose(est.cov, [row[2] for row in rows], atol=1e-13)
    for ours, theirs in ((est, [row[0] for row in rows]), (kj.smooth(body(), data), smoothed)):
        misses = rotation(ours.states["q"].mean).inv() * Rotation.concatenate(theirs)
        assert misses.magnitude().max() < 1e-11


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kj.EKF(), kj.UKF(), kj.Gated(kj.EKF(), each=True)])
def test_a_quaternions_sign_and_rounded_length_do_not_matter(method):
    data = record()[1]
    factors = np.random.default_rng(0).choice([-1, 1, -1.005], (len(data), 1))
    flipped = kj.Data(np.c_[data.y[:, :3], data.y[:, 3:] * factors], data.t, data.u)
    ours, theirs = (kj.smooth(body(), each, method) for each in (data, flipped))
    assert_allclose(ours.mean, theirs.mean, atol=1e-12)
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-12)


@pytest.mark.thorough
def test_the_likelihoods_curvature_holds_at_rest():
    y = np.tile([0, 0, 1, 1, 0, 0, 0.0], (6, 1))
    data = kj.Data(y, u=np.tile([0.3, 0, 0], (6, 1)))
    score = jax.jit(lambda scale: kj.log_likelihood(body(params={"scale": scale}), data))
    differences = (score(1e-4) - 2 * score(0.0) + score(-1e-4)) / 1e-8
    assert_allclose(jax.jit(jax.hessian(score))(0.0), differences, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(("group", "dim"), GROUPS)
def test_an_ode_follows_the_screw_and_gathers_its_noise(group, dim):
    """With a constant twist the error obeys d' = -ad(twist) d, which Van Loan's formula solves."""
    twist, Q = np.linspace(0.5, 2.5, dim), np.diag(np.linspace(0.01, 0.03, dim))
    basis = np.array([generator(group, e).ravel() for e in np.eye(dim)]).T
    X = generator(group, twist)
    brackets = [(X @ generator(group, e) - generator(group, e) @ X).ravel() for e in np.eye(dim)]
    ad = np.linalg.lstsq(basis, np.transpose(brackets))[0]
    both = expm(3 * np.block([[ad, Q], [0 * ad, -ad.T]]))
    F, start = both[dim:, dim:].T, group.exp(np.linspace(-1, 1, dim))
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: {"pose": twist}, rtol=1e-10),
        lambda t, x, u, p: x,
        Q,
        0.1,
        kj.Gaussian({"pose": start}, 0.01),
        states=kj.States(pose=group()),
        outputs=kj.States(pose=group()),
    )
    est = kj.filter(model, kj.Data(np.full((2, len(start)), np.nan), [0, 3]))
    assert_allclose(matrix(group, est.mean[1]), matrix(group, start) @ expm(3 * X), atol=1e-8)
    assert_allclose(est.cov[1], 0.01 * F @ F.T + F @ both[:dim, dim:], atol=1e-7)
    if group is kj.SE2:
        assert_allclose(est.mean[1, 2], start[2] + 7.5)


def test_the_algebra_is_no_switch_in_an_ode():
    def pulled(t, x, u, p):
        return {"q": -kj.SO3.log(x["q"])}

    prior = kj.Gaussian({"q": kj.SO3.exp([2.0, 0, 0])}, 0.0)
    model = kj.Model(
        kj.ODE(pulled, steps=40),
        lambda t, x, u, p: x["q"][0],
        0.0,
        1.0,
        prior,
        states=kj.States(q=kj.SO3()),
    )
    with np.testing.assert_no_warnings():
        est = kj.filter(model, kj.Data([np.nan, np.nan], [0, 4]))
    assert_allclose(kj.SO3.log(est.mean[1]), [2 * np.exp(-4), 0, 0], atol=1e-8)


def test_a_long_run_in_single_precision_keeps_unit_length():
    with jax.enable_x64(False):
        rows = 20_000
        u = np.tile([1.0, 2.0, 3.0], (rows, 1))
        est = kj.filter(body(), kj.Data(np.full((rows, 7), np.nan), np.arange(rows) / 100, u))
    q = np.asarray(est.states["q"].mean, float)
    assert_allclose(np.linalg.norm(q, axis=1), 1, atol=1e-6)
    assert (rotation(q[-1]).inv() * Rotation.from_rotvec(u[0] * 199.99)).magnitude() < 1e-3


@pytest.mark.thorough
def test_scores_are_in_the_tangent_and_a_fit_finds_the_noise():
    data = record(400)[1]
    methods = {"EKF": kj.EKF(), "UKF": kj.UKF()}
    scores = kj.monte_carlo(body(), data.t[:40], methods, u=data.u[:40], runs=300, key=KEY)
    # One row's NEES has a variance of 12, and a run's mean has less.
    assert_allclose(scores.to_dataframe()["nees"], 6, atol=3 * np.sqrt(12 / 300))
    fit = kj.fit(
        body(R={"up": 0.1, "camera": 0.1}, params={"scale": 0.95}), data, free=["R", "scale"]
    )
    table = fit.to_dataframe()
    assert fit.converged
    for name, true in {"R[up]": 0.01, "R[camera]": 0.02, "scale": 1.0}.items():
        assert abs(table.value[name] - true) < 3 * table.stderr[name] < 0.3 * true


@pytest.mark.thorough
def test_joint_finds_a_scale_factor_and_a_stream_equals_it():
    data, model = record(60)[1], body(params={"scale": 0.9})
    method = kj.Joint(kj.UKF(), {"scale": kj.RandomWalk(0.01)})
    est, stream = kj.filter(model, data, method), kj.start(model, method, inputs=3)
    assert abs(est.params["scale"].mean[-1] - 1) < 3 * est.params["scale"].std[-1] < 0.1
    for y, t, u in zip(np.asarray(data.y), data.t, np.asarray(data.u), strict=True):
        stream, last = kj.step(model, stream, y, t, u)
    assert_allclose(last.mean, est.mean[-1], atol=1e-11)


@pytest.mark.thorough
def test_a_table_has_euler_angles_with_their_spread():
    cov = 1e-4 * np.array([[1.0, 0.5, 0], [0.5, 4, 1], [0, 1, 9]])
    q, angles = kj.SO3.from_euler([0.4, 1.0, -2.0]), ["q_roll", "q_pitch", "q_yaw"]
    model = body(prior=kj.Gaussian({"q": q, "bias": np.zeros(3)}, {"q": cov, "bias": 1.0}))
    row = (
        kj.filter(model, kj.Data(np.full((1, 7), np.nan), u=np.zeros((1, 3))))
        .to_dataframe()
        .iloc[0]
    )
    steps = np.random.default_rng(0).multivariate_normal(np.zeros(3), cov, 40_000)
    drawn = (rotation(q) * Rotation.from_rotvec(steps)).as_euler("xyz")
    assert_allclose(row[angles], [0.4, 1.0, -2.0])
    assert_allclose(row[[f"{name}_std" for name in angles]], drawn.std(axis=0), rtol=0.015)


@pytest.mark.parametrize("method", [kj.EnKF(10), kj.ParticleFilter(10), kj.EKF(order=2), kj.MHE(3)])
def test_other_methods_refuse_by_name(method):
    with pytest.raises(TypeError, match=f"{type(method).__name__} adds vectors.* SO3"):
        kj.filter(body(), record()[1], method, key=KEY)


def test_what_is_no_quaternion_is_refused():
    with pytest.raises(ValueError, match=r"kj.SO3\(\), which is a unit quaternion"):
        body(prior=kj.Gaussian({"q": np.zeros(3), "bias": np.zeros(3)}, 1.0))
    with pytest.raises(ValueError, match=r"mean of 'q' must hold a quaternion .* length 1"):
        body(prior=kj.Gaussian({"q": np.zeros(4), "bias": np.zeros(3)}, 1.0))
    data = record()[1]
    with pytest.raises(ValueError, match=r"output 'camera'.* at row 2"):
        kj.filter(body(), kj.Data(jnp.asarray(data.y).at[2, 3:].set(0), data.t, data.u))
