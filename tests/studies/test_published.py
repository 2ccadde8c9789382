"""A short version of each published study, which asserts the conclusion that the manual draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.studies.published import _twin as twin
from benchmarks.studies.published import (
    busch_logistic,
    fang_linear,
    fang_motor,
    matzuka_autoregulation,
    matzuka_hiv,
    matzuka_shift,
    matzuka_subsets,
    matzuka_x_alone,
    sakov,
    tam_glucose,
    tam_pathway,
    tam_van_der_pol,
    todling_lorenz63,
    todling_lorenz1960,
    todling_scalar,
)

slow = pytest.mark.slow


def ssp(results):
    return {name: twin.median(ours["SSP"]) for name, ours in results.items()}


def test_a_failed_run_ranks_as_the_worst():
    assert twin.spread([1, 2, 3, 4, np.nan]) == "3 (2 to 4)"
    assert twin.spread([1, 2, np.nan, np.nan, np.nan]) == "failed (2 to failed)"
    assert twin.failed(np.array([[1, 2], [3, np.nan]])) == "1 of 2"


def test_a_joint_filter_follows_the_shift():
    assert ssp(matzuka_shift.study(5, ["joint EKF"], tuned=False))["joint EKF"] < 0.86


@slow
def test_an_ensemble_needs_process_noise_for_the_shift_and_tuning_beats_the_paper():
    found = ssp(matzuka_shift.study(3, ["EnKF", "EnKF, no Q"]))
    assert found["EnKF"] < 1 and found["EnKF, no Q"] > 20
    assert found[matzuka_shift.BEST] < 0.031


def test_the_papers_noise_loses_the_parameters_with_x_alone():
    assert ssp(matzuka_x_alone.study(5, ["joint EKF"], (), ()))["joint EKF"] > 0.27


@slow
def test_an_ensemble_or_tuned_noise_finds_them():
    found = ssp(matzuka_x_alone.study(3, ["EnKF, no Q"], ["joint EKF", "joint UKF"], ()))
    assert max(found.values()) < 0.086


@slow
def test_a_dual_filter_finds_them_only_if_it_is_recurrent():
    found = ssp(matzuka_x_alone.study(3, [], (), ["dual UKF", "recurrent dual UKF"]))
    assert found["dual UKF, tuned"] > 1 and found["recurrent dual UKF, tuned"] < 0.086


def test_the_ekf_finds_the_rates_of_hiv():
    assert ssp(matzuka_hiv.study(5, ["joint EKF"], tuned=()))["joint EKF"] < 1e-4


@slow
def test_the_ckf_fails_on_hiv_only_from_a_wide_prior_and_tuning_beats_the_paper():
    found = ssp(matzuka_hiv.study(5, ["joint CKF", "joint CKF, wide prior"]))
    assert found["joint CKF"] < 1e-4 and found["joint CKF, wide prior"] > 1
    assert found[matzuka_hiv.BEST] < 1e-5


@slow
def test_least_squares_and_a_tuned_filter_beat_the_paper_on_autoregulation():
    found = ssp(matzuka_autoregulation.study(3, [], ["joint UKF"]))
    assert found["least squares"] < 1e-3 and found[matzuka_autoregulation.BEST] < 0.30


@slow
def test_the_ekf_converges_on_autoregulation_if_it_is_iterated_or_tuned():
    names = ["joint EKF", "iterated joint EKF"]
    found = ssp(matzuka_autoregulation.study(3, names, ["joint EKF"]))
    assert found["joint EKF"] > 1
    assert max(found["iterated joint EKF"], found["joint EKF, tuned"]) < 0.30


def test_subset_selection_keeps_two_of_the_three_published_rates():
    ours = matzuka_subsets.study(3, ["HIV"])["HIV"]
    assert set(ours["subset"]) == {"lambda", "delta", "N"}


@pytest.mark.thorough
def test_the_second_order_term_helps_in_every_case():
    for scores in todling_lorenz1960.study(40).values():
        assert twin.median(scores["second order"]) < twin.median(scores["EKF"])


def test_a_constant_is_learnt_if_it_is_uncertain_and_excited():
    theta = {case: paths[:, -1] for case, paths in todling_scalar.study(5).items()}
    assert_allclose([theta["known constant"], theta["uncertain constant, w = 0"]], 0.8)
    assert_allclose(theta["uncertain constant"], 0.95, atol=0.02)


def test_the_ekf_needs_process_noise_to_follow_lorenz63():
    error = {name: np.median(e.mean(1)) for name, e in todling_lorenz63.study(5, False).items()}
    assert error["EKF, Q = 0"] > 4 and error["EKF, Q = 0.3"] < np.sqrt(2)


def test_the_ukf_halves_the_error_of_a_multiplicative_measurement():
    (rmse,) = tam_van_der_pol.study(10, ["as in the thesis"]).values()
    assert np.median(rmse[:, 1]) < np.median(rmse[:, 0]) / 2


def test_the_pathways_hidden_states_follow_from_x1():
    (rmse,) = tam_pathway.states(5, ["UKF, alpha = 0.001"]).values()
    assert np.all(np.median(rmse, axis=0) < [0.05, 0.1, 0.3, 0.03])


@slow
def test_joint_and_dual_filters_find_the_pathways_rates():
    for paths in tam_pathway.rates(5, ["joint UKF", "dual UKF"]).values():
        assert_allclose(np.median(paths[..., -1], axis=0), [20, 8, 3, 2], rtol=0.1)


@slow
def test_glucose_alone_gives_the_insulin_constants():
    glucose, exchange, lifetime = np.median(tam_glucose.study(5, ["infusion"])["infusion"], axis=0)
    assert glucose < 2.5
    assert_allclose([exchange, lifetime], [0.2, 100], rtol=0.15)


@slow
def test_the_jackknife_finds_R_only_without_process_noise_and_the_likelihood_finds_Q():
    grid, noise = busch_logistic.study(5, [(45, 25)])
    assert_allclose(twin.median(grid["no process noise", 45, 25]["R"]), 1, atol=0.2)
    assert twin.median(grid["printed Q", 45, 25]["R"]) > 10
    assert_allclose(twin.median(noise[:, 1]), 15, rtol=0.5)


@slow
def test_on_the_motor_the_ukf_beats_a_small_ensemble():
    (scores,) = fang_motor.study(5, ["UKF", "EnKF, 40"], ["Rotating field"]).values()
    assert twin.median(scores["UKF"]) < twin.median(scores["EnKF, 40"])


def test_the_linear_example_spreads_as_it_should():
    results = fang_linear.study(5)
    assert_allclose(results["y"], [[0.27, 0.438, 0.7062], [0.63, 1.39905, 3.3897105]])
    assert_allclose(np.median(results["sampled"], axis=0), results["y"][1], rtol=0.05)


@slow
@pytest.mark.parametrize("name", sakov.CASES)
def test_the_sakov_scores(name):
    (_, step, burn_in), _, published = sakov.CASES[name]
    scores = sakov.scores(name, 5, round(burn_in / step) + 300)
    assert_allclose(twin.median(scores), published, rtol=0.15)
