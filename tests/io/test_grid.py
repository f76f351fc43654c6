import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import Cloud, sim
from jaxlidar.io import recover_grid

H, W = 16, 1800
INTERLEAVED = np.arange(H).reshape(2, -1).T.ravel()
CELLS = np.arange(H * W).reshape(H, W)
STAGGERED = np.stack([np.roll(row, 9 * (i % 4)) for i, row in enumerate(CELLS)])


@pytest.fixture(scope="module")
def points():
    return sim.simulate("office", dropout=0.05)[0].points.reshape(-1, 3)


def assert_same_grid(grid, cells):
    """Rows must be the true ones, and columns too but for their start and direction."""
    found = grid.cells >= 0
    (rows, columns), (true_rows, true_columns) = (
        np.divmod(grid.cells[found], grid.shape[1]),
        np.divmod(cells[found], W),
    )
    np.testing.assert_array_equal(rows, true_rows)
    assert any(np.ptp((columns + sign * true_columns) % W) == 0 for sign in (1, -1))


@pytest.mark.parametrize(
    "cells", [CELLS, CELLS[::-1], CELLS.T, CELLS[INTERLEAVED], STAGGERED, CELLS[:, 200:700]]
)
def test_organized(points, cells):
    grid = recover_grid(Cloud(points[cells.ravel()], shape=cells.shape))
    assert grid.source == "organized" and grid.wraps == (cells.size == H * W)
    assert_same_grid(grid, cells.ravel())


@pytest.mark.parametrize(
    "source, cells, keeps_misses",
    [
        ("firing order", CELLS[INTERLEAVED].T, True),
        ("ring order", CELLS[::-1], False),
        ("ring order", np.roll(CELLS, 333, axis=1)[INTERLEAVED, ::-1], False),
        ("ring order", CELLS[:, 700:1100], False),
        ("elevations", CELLS[INTERLEAVED].T, False),
        ("elevations", np.random.default_rng(0).permutation(H * W), False),
        ("elevations", np.roll(CELLS, 300, axis=1)[:, :600].T, False),
    ],
)
def test_from_the_order_or_the_elevations(points, source, cells, keeps_misses):
    cells = cells.ravel()
    cells = cells if keeps_misses else cells[points[cells].any(axis=1)]
    grid = recover_grid(Cloud(points[cells]))
    assert grid.source == source
    np.testing.assert_array_equal(grid.cells >= 0, points[cells].any(axis=1))
    assert_same_grid(grid, cells)


@pytest.mark.parametrize("name", ["ring", "channel", "Ring"])
def test_from_a_field(points, name, rng):
    cells = rng.permutation(H * W)
    grid = recover_grid(Cloud(points[cells], {name: INTERLEAVED[cells // W]}))
    assert grid.source == "ring field"
    assert_same_grid(grid, cells)


@pytest.mark.parametrize("has_ring", [True, False])
def test_a_shape_that_the_points_contradict_is_passed_over(points, has_ring):
    cells = CELLS.T.ravel()
    fields = {"ring": cells // W} if has_ring else {}
    assert_same_grid(recover_grid(Cloud(points[cells], fields, shape=(H, W))), cells)


def test_close_and_faint_beams_each_get_a_row(rng):
    degrees = np.concatenate([[-25, -19, -14], np.arange(-6, 2, 0.11), [5, 15]])
    shares = np.where(np.arange(len(degrees)) % 6, 0.08, 1.0)
    rows, columns = np.nonzero(rng.random((len(degrees), W)) < shares[:, None])
    elevation, azimuth = np.radians(degrees[rows]), columns * (2 * np.pi / W)
    rays = np.column_stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    order = rng.permutation(len(rows))
    grid = recover_grid(Cloud((rng.uniform(2, 30, (len(rows), 1)) * rays)[order].round(4)))
    assert_same_grid(grid, (rows * W + columns)[order])


def test_a_ring_field_that_is_no_ring_is_passed_over(points, rng):
    assert recover_grid(Cloud(points, {"ring": rng.integers(0, 16, H * W)})).source == "ring order"


def test_beams_bent_by_deskewing(points, rng):
    tilt = Rotation.from_rotvec(np.outer(CELLS.ravel() % W / W, (0.06, 0.03, 0)))
    cells = rng.permutation(H * W)
    grid = recover_grid(Cloud(tilt.apply(points)[cells]))
    found = grid.cells >= 0
    assert np.mean(grid.cells[found] // grid.shape[1] == cells[found] // W) > 0.97


def test_clouds_with_no_grid(rng):
    lattice = np.stack(np.meshgrid(np.arange(50.0), np.arange(50.0), [-2.0]), -1).reshape(-1, 3)
    for cloud in (rng.normal(size=(20000, 3)), np.ones((500, 3)), np.zeros((500, 3)), lattice):
        assert recover_grid(Cloud(cloud)) is None


@pytest.mark.parametrize(
    "path, beams, source",
    [
        ("kitti/velodyne/000040.bin", 64, "ring order"),
        ("courtyard/scans/full40.pcd", 64, "elevations"),
        ("nuscenes/scans/8.pcd", 32, "firing order"),
        ("hilti/scans/24.pcd", 32, "elevations"),
        ("sensors/hdl32/251370668.pcd", 32, "firing order"),
        ("sensors/vlp16/capture_scan1.npy", 16, "ring field"),
        ("sensors/vlp16_dual/scan.pcd", 15, "ring field"),  # one laser saw nothing
        ("formats/users/hesai_128_no_ring.pcd", 114, "elevations"),
        ("sensors/ouster/OS-0-128-U1_v2.3.0_1024x10.npy", 128, "organized"),
    ],
)
def test_real_scans(data, path, beams, source):
    cloud = jaxlidar.read(data / path)
    grid = recover_grid(cloud)
    assert (grid.shape[0], grid.source) == (beams, source)
    assert np.sum(grid.index() >= 0) > 0.85 * cloud.valid.sum()


def test_real_elevations_give_the_drivers_rings(data):
    cloud = jaxlidar.read(data / "sensors/vlp16/capture_scan1.npy")
    grid = recover_grid(Cloud(cloud.points))
    assert np.mean(grid.cells // grid.shape[1] == cloud.fields["ring"]) > 0.97


def test_a_vehicles_roof_is_not_taken_for_beams_in_the_vehicles_frame(data):
    for scan in jaxlidar.read_sequence(data / "nuscenes/scans").some((7, 9, 11)):
        assert recover_grid(Cloud(scan.points + np.array([0.5, 0, 1.5]))) is None


def test_a_real_rosette_has_no_grid(data):
    assert recover_grid(jaxlidar.read(data / "livox/mid40_scan.pcd")) is None


def test_128_close_beams_from_lasers_that_are_off_the_axis(rng):
    degrees = np.concatenate(
        [np.linspace(-25, -7, 10), np.arange(110) * 0.11 - 6.5, np.linspace(6, 15, 8)]
    )
    rows, columns = np.nonzero(rng.random((W, 128)).T < 0.8)
    elevation, azimuth = np.radians(degrees[rows]), columns * (2 * np.pi / W)
    level = np.column_stack([np.cos(azimuth), np.sin(azimuth), np.zeros(len(rows))])
    to_walls = np.min((5, 3) / np.maximum(np.abs(level[:, :2]), 1e-9), axis=1)
    points = level * (to_walls[:, None] + 0.0586)  # an Alpha Prime's, as velodyne-decoder has it
    points[:, 2] = to_walls * np.tan(elevation)
    order = rng.permutation(len(rows))
    assert_same_grid(recover_grid(Cloud(points[order].round(3))), (rows * W + columns)[order])
