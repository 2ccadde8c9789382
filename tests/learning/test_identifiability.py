import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests.learning.systems import DESIGN, TIMES, curve, points, product, straight


@pytest.mark.parametrize("c", [0.5, 0.0])
def test_a_product_has_rank_two(c):
    found = kj.identifiability(curve(product, a=2.0, b=3.0, c=c), points())
    assert found.rank == 2 and set(found.subset) in ({"a", "c"}, {"b", "c"})
    assert found.unidentified == (("a", "b"),) and found.fixed in (("a",), ("b",))
    assert "a and b cannot be told apart" in found.summary()
    assert_allclose(found.correlation[0, 1], -1)


def test_a_line_has_the_figures_of_its_design_matrix():
    y = np.where(np.arange(30) < 4, np.nan, 0)
    found = kj.identifiability(straight(4.0, 2.0, -3.0), kj.Data(y, t=TIMES))
    matrix, cov = DESIGN[4:] * [2, -3] / 2, 4 * np.linalg.inv(DESIGN[4:].T @ DESIGN[4:])
    errors = np.sqrt(cov.diagonal())
    assert_allclose(found.sensitivities, matrix)
    assert_allclose(found.singular_values, np.linalg.svd(matrix, compute_uv=False))
    assert_allclose(found.correlation, cov / np.outer(errors, errors))
    assert_allclose([found.stderr["slope"], found.stderr["level"]], errors)
    assert not found.fixed and not found.unidentified


@pytest.mark.parametrize("option", [{"rank": 1}, {"tolerance": 0.5}, {"max_correlation": 0.8}])
def test_a_smaller_subset_keeps_the_more_sensitive(option):
    assert kj.identifiability(straight(), points(), **option).subset == ("slope",)


def test_parameters_without_effect_and_too_few_rows():
    model = straight().replace(params={"spare": kj.Param(1.0)})
    found = kj.identifiability(model, kj.Data(np.where(TIMES == 5, 0, np.nan), t=TIMES))
    assert found.unidentified == (("slope", "level"), ("spare",)) and found.subset == ("slope",)
    assert kj.identifiability(model, points(), free=["spare"]).subset == ()
    with pytest.raises(ValueError, match="only rank 2"):
        kj.identifiability(model, points(), rank=3)


@pytest.mark.slow
def test_hiv():
    times = np.arange(0, 200.5, 0.5)
    found = kj.identifiability(
        kj.catalog.hiv(), kj.Data(np.zeros((len(times), 3)), t=times), rank=3
    )
    assert set(found.subset) == {"lambda", "delta", "N"}
    expected = [1, 0.30, 0.11, 0.053, 0.0095, 0.0084]
    assert_allclose(found.singular_values / found.singular_values[0], expected, rtol=0.05)
