import copy
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj
from kalmanjax.learning import saving
from tests.learning.systems import curve, pair, points, straight

SAMPLE = Path(__file__).with_name("fit_v1.json")


def two_series():
    y = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]], 30)
    return kj.DataList([kj.Data(y[:18]), kj.Data(y[18:] + 3)], ["<b>Ann</b>", np.int64(7)])


@pytest.fixture(scope="module")
def fitted():
    return kj.fit(pair(np.eye(2)), two_series(), free=["R", "Q"], per_series=["mean"])


def reloaded(fit, model, folder, *method):
    fit.save(folder / "fit.json")
    return kj.load_fit(folder / "fit.json", model, *method)


def assert_same(loaded, fit):
    assert loaded.summary() == fit.summary() and loaded.series == fit.series
    for name in ("values", "stderr", "covariance", "model", "models", "aic", "noise_scale"):
        jax.tree.map(assert_array_equal, getattr(loaded, name), getattr(fit, name))


def test_nothing_is_lost(fitted, tmp_path):
    assert_same(reloaded(fitted, pair(np.eye(2)), tmp_path), fitted)
    assert_same(reloaded(fitted, pair(R=3.0), tmp_path), fitted)


def test_the_sample_of_version_1_loads(fitted):
    loaded = kj.load_fit(SAMPLE, pair(np.eye(2)))
    assert loaded.converged and loaded.names == fitted.names
    means = [np.mean(one.y[:, 0]) for one in two_series()]
    assert_allclose(loaded.values["mean"]["left"], means, rtol=1e-6)
    assert_allclose(loaded.covariance, fitted.covariance, atol=1e-5)


def test_least_squares_scales_R_once(tmp_path):
    fit = kj.least_squares(straight(), points())
    assert_same(reloaded(fit, straight(), tmp_path), fit)
    assert reloaded(fit, fit.model, tmp_path).model.R == fit.model.R


def test_held_values_come_back_with_a_note(fitted, tmp_path):
    loaded = reloaded(fitted, pair(1.0).replace(params={"gain": 5.0}), tmp_path)
    assert loaded.model.params["gain"] == 1 and "gain has the value" in loaded.summary()


def through_network(t, x, u, p):
    return p["net"](t[None])


def test_a_network(tmp_path):
    def model(seed, width=3):
        return curve(through_network, net=eqx.nn.MLP(1, 1, width, 1, key=jax.random.key(seed)))

    fit = kj.fit(model(0), points(), max_steps=3)
    assert_same(reloaded(fit, model(1), tmp_path), fit)
    with pytest.raises(ValueError, match="'net' has shape"):
        reloaded(fit, model(1, width=4), tmp_path)


def test_a_methods_own_variances(tmp_path):
    method = kj.Joint(kj.EKF(), {"level": kj.RandomWalk(variance=10.0, Q=0.5)})
    fit = kj.fit(straight(slope=1.5), points(), method, free=["level.Q", "R"])
    assert fit.converged and fit.method.tunables()["level.Q"] == fit.values["level.Q"] != 0.5
    loaded = reloaded(fit, straight(slope=1.5), tmp_path, method)
    assert loaded.method.tunables()["level.Q"] == fit.values["level.Q"]
    assert_same(reloaded(fit, straight(slope=1.5), tmp_path), fit)
    with pytest.raises(ValueError, match="another method"):
        reloaded(fit, straight(), tmp_path, kj.EKF())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"params": {"extra": kj.Param(1.0)}}, "only the model has numbers for 'extra'"),
        ({"params": {"mean": {"left": 1.0}}}, "other parts"),
        ({"params": {"gain": kj.Param(3.0, lower=2)}}, "outside its bounds"),
        ({"params": {"gain": [1.0, 1.0]}}, "has shape"),
        ({"outputs": ("r", "l")}, "the outputs are not"),
        ({"R": np.ones(3)}, "'R' has shape"),
        ({"R": lambda t, x, u, p: 1.0}, "only the file has numbers for 'R'"),
    ],
)
def test_another_model_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        kj.load_fit(SAMPLE, pair(1.0).replace(**changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "not valid JSON"),
        (lambda text: text[:-40], "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[1]", "not written by"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3.*upgrade"),
        (lambda text: text.replace('"version": 1', '"version": 1, "version": 1'), "repeated"),
        (lambda text: text.replace('"gain": 1.0', '"gain": 1e999'), "finite"),
        (lambda text: text.replace('"Q": 0.0', '"Q": -1.0'), "negative"),
        (lambda text: text.replace('"covariance": [[', '"covariance": [[-'), "not a covariance"),
        (lambda text: text + " " * 200_000, "larger than"),
    ],
)
def test_damage_is_named(damage, message, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "MOST_BYTES", 150_000)
    (tmp_path / "fit.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(ValueError, match=rf"fit\.json: .*{message}"):
        kj.load_fit(tmp_path / "fit.json", pair(1.0))


def test_a_fit_too_large_to_load_is_not_saved(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="more than"):
        fitted.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
def test_any_change_to_a_file_gives_a_usable_fit_or_a_value_error(tmp_path):
    rng, sample, model = np.random.default_rng(0), json.loads(SAMPLE.read_text()), pair(1.0)
    odd = [
        None,
        True,
        -1,
        0,
        1e308,
        10**400,
        np.nan,
        "",
        "R",
        "\x1b[2J\ud800",
        [],
        {},
        [[]],
        [1, [2]],
    ]
    odd += [["mean"], ["R"], [1.0, 2.0], {"": 1.0}, np.ones((1,) * 40).tolist()]
    refused = 0
    for _ in range(1000):
        node = document = copy.deepcopy(sample)
        while True:
            key = (
                list(node)[rng.integers(len(node))]
                if isinstance(node, dict)
                else rng.integers(len(node))
            )
            if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.7):
                break
            node = node[key]
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = odd[rng.integers(len(odd))]
        (tmp_path / "fit.json").write_text(json.dumps(document))
        try:
            fit = kj.load_fit(tmp_path / "fit.json", model)
        except ValueError as error:
            assert "cannot load the fit" in str(error)
            refused += 1
            continue
        assert "\x1b" not in fit.summary() and fit.summary().encode()
        assert all(np.isfinite(one.R).all() for one in (fit.model, *fit.models))
    assert 500 < refused < 1000


def test_a_notebook_shows_names_as_text(fitted):
    assert "@&lt;b&gt;Ann&lt;/b&gt;" in fitted._repr_html_() and "<b>" not in fitted._repr_html_()
