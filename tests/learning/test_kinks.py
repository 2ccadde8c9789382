import numpy as np
from numpy.testing import assert_allclose

from kalmanjax.learning.optimise.problem import Problem
from kalmanjax.learning.optimise.search import End, search
from kalmanjax.model.spaces.space import Bounds


def test_a_search_that_ends_at_a_kink_takes_its_errors_from_the_information():
    def evaluate(x, _):
        loss = 0.5 * abs(x[0] - 3) + 2 * (x[0] - 3) ** 2
        return loss, np.where(x < 3, -0.5, 0.5) + 4 * (x - 3), np.array([[2.0]])

    bounds, flags = Bounds(np.array([-np.inf]), np.array([np.inf])), np.array([True])
    problem = Problem(evaluate, bounds, np.array([5.0]), flags, 1, ~flags, False, True, True)
    with np.errstate(all="ignore"):
        end = search(problem, 100)
    assert end.end == End.KINKED
    assert_allclose([end.x[0], end.local.covariance[0, 0]], [3, 0.25], atol=1e-4)
