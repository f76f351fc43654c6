import numpy as np
import pytest

from jaxlidar.depth import curvature
from jaxlidar.depth.residuals import Residuals


def system_of(places, rng):
    """Of one patch, whose points lie at these (n, 2) places in its plane and come from two scans."""
    count, system = len(places), np.zeros((14, 14))
    by_plane = np.column_stack([np.ones(count), places]).astype(np.float32)
    by_pose = by_plane @ rng.normal(size=(3, 6)).astype(np.float32) * 30
    values, by_curve = rng.normal(size=count), rng.normal(size=(count, 1))
    rows = Residuals(values, by_plane, by_pose, by_curve, None, None, None, np.ones(count, bool))
    groups = np.arange(count) % 2
    curvature.accumulate(system, rows, np.ones(count), np.zeros(count, int), groups, cones=0)
    moved = [by_pose * (groups == k)[:, None] for k in range(2)]
    return system, np.column_stack([values, by_curve, *moved]), by_plane


def test_the_plane_is_eliminated_as_by_least_squares(rng):
    system, columns, by_plane = system_of(rng.uniform(-1, 1, (40, 2)), rng)
    left = columns - by_plane @ np.linalg.lstsq(by_plane, columns, rcond=None)[0]
    np.testing.assert_allclose(system, left.T @ left, rtol=1e-3, atol=1)


@pytest.mark.parametrize("length", [1e-3, 3e-3, 1e-2, 1.0])
def test_points_on_a_line_give_no_negative_curvature(rng, length):
    for _ in range(10):
        system = system_of(np.outer(rng.uniform(-1, 1, 40), (length, 1)), rng)[0]
        values = np.linalg.eigvalsh(system)
        assert values[0] > -1e-5 * values[-1]
