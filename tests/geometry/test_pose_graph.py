import numpy as np
import pytest

from jaxlidar.geometry.pose_graph import Edge, as_poses, solve
from jaxlidar.metrics import ate

ANGLES = np.linspace(0, 2 * np.pi, 40, endpoint=False)
TRUTH = as_poses(
    np.column_stack([50 * np.sin(ANGLES), -50 * np.cos(ANGLES), *np.zeros((3, 40)), ANGLES])
)


def between(a, b):
    return np.linalg.inv(TRUTH[a]) @ TRUTH[b]


@pytest.fixture
def drifted():
    slip, poses, edges = as_poses(np.array([[0.01, 0, 0.005, 0, 0, 0.001]]))[0], [TRUTH[0]], []
    for k in range(39):
        edges.append(Edge(k, k + 1, between(k, k + 1) @ slip, 0.01, 20))
        poses.append(poses[-1] @ edges[-1].pose)
    return np.array(poses), edges + [
        Edge(a, b, between(a, b), 0.01, 20, 6.0) for a, b in ((0, 39), (1, 38), (0, 38))
    ]


def test_a_loop_takes_out_the_drift(drifted):
    poses, believed = solve(*drifted)
    assert believed.all() and ate(poses, TRUTH) < 0.15 * ate(drifted[0], TRUTH)
    np.testing.assert_array_equal(poses[0], TRUTH[0])


@pytest.mark.parametrize(
    "false",
    [
        Edge(5, 25, np.eye(4), 0.01, 20, 6.0),
        Edge(1, 39, between(1, 39) @ as_poses(2 * np.eye(6)[:1])[0], 0.01, 20, 6.0),
    ],
)
def test_a_false_edge_does_not_bend_the_graph(drifted, false):
    poses, edges = drifted
    found, believed = solve(poses, [*edges, false])
    assert believed.tolist() == [True] * len(edges) + [False]
    np.testing.assert_allclose(found, solve(poses, edges)[0], atol=0.005)
