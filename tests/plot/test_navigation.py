import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import kalmanjax as kj

T, BLOCKS = np.arange(60) / 5, kj.States(pose=kj.SE3())
MODEL = kj.Model(
    kj.ODE(lambda t, x, u, p: {"pose": np.array([2.0, 0, 0, 0, 0, 1])}),
    lambda t, x, u, p: x,
    [0.1, 0.001, 0.001, 1e-4, 1e-4, 1e-4],
    [0.1] * 3 + [1e-3] * 3,
    kj.Gaussian({"pose": [0, 0, 0, 1.0, 0, 0, 0]}, 1e-3),
    states=BLOCKS,
    outputs=BLOCKS,
)


@pytest.fixture(scope="module")
def run():
    truth, data = kj.simulate(MODEL, T, key=jax.random.key(0))
    yield truth, data, kj.smooth(MODEL, data.hidden(np.s_[20:35]))
    plt.close("all")


@pytest.mark.thorough
def test_a_rotation_is_drawn_as_angles_with_their_bands(run):
    truth, data, est = run
    table, later = est.to_dataframe(), kj.forecast(MODEL, data, t=[13, 14])
    angles = [f"pose_{name} (°)" for name in ("roll", "pitch", "yaw")]
    for figure in (
        kj.plot.outputs(est, data=data),
        kj.plot.forecast(later, est, show="states"),
        kj.plot.simulation(MODEL, truth, data),
        kj.plot.states(est, truth=truth, names="pose"),
    ):
        assert [axis.get_ylabel() for axis in figure.axes][3:] == angles
    yaw, band = figure.axes[5].lines[0].get_ydata(), figure.axes[4].collections[0].get_paths()[0]
    assert_allclose(np.exp(1j * np.radians(yaw[~np.isnan(yaw)])), np.exp(1j * table.pose_yaw))
    assert np.nanmax(np.abs(np.diff(yaw))) < 20, "a line crosses the seam"
    upper = np.degrees(table.pose_pitch + 1.959964 * table.pose_pitch_std)
    assert_allclose(band.vertices[:, 1].max(), upper.max(), rtol=1e-6)


@pytest.mark.thorough
def test_a_tracks_ellipses_are_in_the_worlds_frame(run):
    est = run[2]
    (axis,) = kj.plot.track(est, level=0.9, ellipses=6, magnify=2).axes
    assert len(axis.patches) == 6 and axis.get_aspect() == 1
    rows = [np.abs(est.mean[:, :2] - np.array(x.center)).sum(axis=1).argmin() for x in axis.patches]
    assert (
        np.linalg.norm(est.to_dataframe()[["pose[0]_std", "pose[1]_std"]], axis=1).argmax() in rows
    )
    for row, ellipse in zip(rows, axis.patches, strict=True):
        turn = kj.SO3.to_matrix(est.mean[row, 3:])[:2]
        edge = (
            ellipse.get_patch_transform().transform([[1, 0], [0.6, 0.8], [0, 1]]) - ellipse.center
        )
        squares = np.sum(edge * np.linalg.solve(turn @ est.cov[row, :3, :3] @ turn.T, edge.T).T, 1)
        assert_allclose(squares, 4 * chi2.ppf(0.9, 2))
    with pytest.raises(ValueError, match="needs a block, or two"):
        kj.plot.track(est, names="pose[0]")
