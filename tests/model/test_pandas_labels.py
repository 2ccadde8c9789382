"""Wherever a pandas object is taken, its labels count."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj

STATES, OUTPUTS, INPUTS = ["p", "v"], ["a", "b"], ["f", "g"]
A = pd.DataFrame([[1.0, 0.1], [0.0, 0.9]], STATES, STATES)
B = pd.DataFrame([[0.5, 0.0], [0.2, 1.0]], STATES, INPUTS)
H = pd.DataFrame([[1.0, 0.0], [0.3, 2.0]], OUTPUTS, STATES)
Q, R = pd.DataFrame([[1.0, 0.2], [0.2, 3.0]], STATES, STATES), pd.Series([0.5, 2.0], OUTPUTS)
MEAN, CROSS = pd.Series([1.0, -2.0], STATES), pd.DataFrame([[0.1, 0], [0.2, 0.3]], STATES, OUTPUTS)
Y = pd.DataFrame([[1.0, 5.0], [2.0, 7.0], [0.0, 9.0]], columns=OUTPUTS)
U = pd.DataFrame([[1.0, -1.0], [0.0, 3.0], [2.0, 1.0]], columns=INPUTS)


def backwards(table):
    return table.iloc[::-1] if table.ndim == 1 else table.iloc[::-1, ::-1]


def swapped(table):
    return table.iloc[:, ::-1]


def model_of(given):
    return kj.Model(
        kj.Linear(given(A), given(B)),
        kj.Linear(given(H)),
        given(Q),
        kj.Param(given(R), lower=given(R / 10)),
        kj.Gaussian(given(MEAN), given(Q)),
        cross_cov=given(CROSS),
        states=STATES,
        outputs=OUTPUTS,
        inputs=INPUTS,
    )


@pytest.fixture(scope="module")
def model():
    return model_of(np.asarray)


@pytest.fixture(scope="module")
def expected(model):
    return kj.filter(model, kj.Data(Y.to_numpy(), u=U.to_numpy()))


def test_a_model_is_put_in_its_own_order(model):
    assert eqx.tree_equal(model_of(backwards), model)
    prior = kj.Gaussian(backwards(MEAN), Q)
    assert eqx.tree_equal(model.replace(Q=backwards(Q), R=backwards(R), prior=prior), model)
    with pytest.warns(UserWarning, match=r"R has the labels \['b', 'c'\]"):
        model.replace(R=pd.Series([1.0, 2.0], ["b", "c"]))


def test_so_is_what_a_prior_function_returns(model, expected):
    changed = model.replace(prior=lambda p: kj.Gaussian(backwards(MEAN), backwards(Q)))
    assert_allclose(kj.filter(changed, kj.Data(Y, u=U)).mean, expected.mean)


def test_columns_are_matched_through_a_transform(model, expected):
    plain, other = kj.Data(Y, u=U), kj.Data(swapped(Y), u=swapped(U))
    foreign = kj.Data(Y.set_axis(["y", "x"], axis=1), u=U)
    assert_allclose(jax.jit(kj.filter)(model, other).mean, expected.mean)
    stack = jax.tree.map(lambda *x: jnp.stack(x), plain, other, foreign)
    for mean in jax.vmap(lambda data: kj.filter(model, data).mean)(stack):
        assert_allclose(mean, expected.mean)
    assert_allclose(kj.filter(model, jax.tree.map(lambda x: x[1], stack)).mean, expected.mean)


def test_the_inputs_of_a_forecast(model):
    data = kj.Data(Y, u=U)
    right = kj.forecast(model, data, t=[3, 4, 5], u=U.to_numpy()).mean
    assert_allclose(kj.forecast(model, data, t=[3, 4, 5], u=swapped(U)).mean, right)
    assert_allclose(kj.forecast(model, [data], t=[3, 4, 5], u=swapped(U))[0].mean, right)


def test_the_rows_of_a_stream(model, expected):
    whole = stream = kj.start(model)
    for _, row in pd.concat([swapped(U), swapped(Y)], axis=1).iterrows():
        stream, found = kj.step(model, stream, row[["b", "a"]], u=row[["g", "f"]].to_dict())
        whole, same = kj.step(model, whole, row, u=row)
    assert_allclose([found.mean, same.mean], [expected.mean[-1]] * 2)
    alone = kj.step(model, stream, pd.Series({"b": 1.0}), u=[0, 0])[1]
    assert_allclose(alone.mean, kj.step(model, stream, [np.nan, 1.0], u=[0, 0])[1].mean)
    with pytest.raises(ValueError, match="lacks the model's input 'f'"):
        kj.step(model, stream, u=pd.Series({"g": 1.0}))
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        kj.step(model, stream, {"aa": 1.0}, u=[0, 0])


def test_a_simulation_and_bounds(model):
    def drawn(variance):
        own = model.replace(cross_cov=None)
        return kj.simulate(own, [0, 1, 2], key=jax.random.key(0), u=U, variance=variance)[1]

    assert_array_equal(drawn(swapped(Y)).variance, Y)
    method = kj.Constrained(kj.EKF(), lower=pd.Series({"v": 50.0, "p": -np.inf}))
    assert kj.filter(model, kj.Data(Y, u=U), method).mean[0, 1] == pytest.approx(50)


def test_rows_are_aligned():
    y, u = Y.set_axis(list("xyz")), U.set_axis(list("xyz"))
    data = kj.Data({"a": y["a"], "b": y["b"][::-1]}, u=u[::-1], variance=y[::-1])
    for found, right in ((data.y, Y), (data.u, U), (data.variance, Y)):
        assert_array_equal(found, right)
    assert np.isnan(data.hidden((y["a"] == 1)[::-1]).y[:, 0]).tolist() == [True, False, False]
    days = pd.date_range("2024-01-01", periods=4)
    with pytest.warns(UserWarning, match="its 2024-01-02 .* goes with 2024-01-01"):
        kj.Data(Y.set_axis(days[:3]), u=U.set_axis(days[1:]))


@pytest.mark.parametrize(
    ("index", "problem"),
    [
        (pd.to_datetime(["2024-01-03", "2024-01-02", "2024-01-01"]), "out of order"),
        (pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-09"]), "unevenly spaced"),
        (pd.Index([1900, 1901, 1910]), "unevenly spaced"),
        (pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"]), None),
        (pd.period_range("2024-01", periods=3, freq="M"), None),
        (pd.Index([2, 0, 1]), None),
    ],
)
def test_rows_are_not_counted_in_silence_against_their_times(index, problem):
    with warnings.catch_warnings(record=True, action="always") as said:
        kj.Data(Y.set_axis(index), t=range(3))
        kj.Data(Y.set_axis(index))
    assert [problem in str(x.message) for x in said] == [True] * bool(problem)
