import jax
import numpy as np
import pytest

from jaxlidar import InputError, geometry, normals, rosette, urban
from jaxlidar.geometry.shapes import check_shapes

POINTS, VALID, SHORT = np.zeros((5, 3)), np.ones(5, bool), np.ones(4, bool)


def test_matching_shapes_pass_also_when_traced():
    def check(grid, valid):
        check_shapes(grid=(grid, "*n 3"), valid=(valid, "*n"), size=(1.0, ""), absent=(None, "4"))

    check(POINTS, VALID)
    jax.eval_shape(check, np.zeros((2, 5, 3)), np.ones((2, 5), bool))


@pytest.mark.parametrize("shape", [(), (4,), (5, 1), (0,)])
def test_the_message_names_the_argument_and_both_shapes(shape):
    with pytest.raises(InputError) as caught:
        check_shapes(points=(POINTS, "n 3"), valid=(np.ones(shape), "n"))
    assert caught.value.subject == "valid"
    assert caught.value.cause == f"must have shape (n) with n = 5, not {shape}"


@pytest.mark.parametrize(
    "function, arguments, blamed",
    [
        (normals.baseline_normals, (POINTS, VALID), "points"),
        (normals.labeled_normals, (POINTS[None], SHORT[None]), "valid"),
        (normals.label_points, (POINTS.T, VALID, 0.1), "column"),
        (normals.nearest_neighbours, (POINTS, SHORT), "valid"),
        (normals.pca_normals, (POINTS, VALID, np.zeros(5, int)), "neighbours"),
        (normals.surface_variation, (POINTS, SHORT, np.zeros((5, 2), int)), "valid"),
        (normals.voxel_normals, (POINTS[None], VALID[None], 0.1), "points"),
        (urban.estimate_gravity, (POINTS, POINTS, VALID), "variation"),
        (urban.wall_points, (POINTS, VALID, VALID, np.zeros(2)), "gravity"),
        (urban.edge_map, (np.zeros(5),), "walls"),
        (urban.icp2d, (POINTS, VALID, POINTS, VALID), "source"),
        (urban.empc, (np.eye(4), np.eye(5)), "target"),
        (rosette.describe_scan, (POINTS, SHORT, 0.6), "valid"),
        (rosette.fit_prisms, (POINTS, SHORT, VALID, np.zeros(2)), "times"),
        (geometry.icp, (POINTS, VALID, None, np.eye(3)), "initial"),
    ],
)
def test_public_functions_check_shapes(function, arguments, blamed):
    with pytest.raises(InputError, match="must have shape") as caught:
        function(*arguments)
    assert caught.value.subject == blamed
