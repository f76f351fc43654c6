"""The occupancy grid of a made-up yard, loaded by the rules of Nav2's map_server."""

import json

import numpy as np
import pytest
from PIL import Image

from jaxlidar import Cloud
from jaxlidar.host_poses import as_poses, make_pose, moved, rotated
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps import occupancy

FAR = make_pose(np.eye(3), (612_345.678, 5_812_345.678, 123.456))
TILTED = FAR @ as_poses(np.array([0, 0, 0, 0.3, -0.2, 0]))
OCCUPIED, FREE, UNKNOWN = 100, 0, -1


def ground_at(x):
    """Level up to 0, and then a ramp of 15%."""
    return 0.15 * np.maximum(x, 0)


def block(xs, ys, heights):
    """Points 4 cm apart, between limits in plan and above the ground."""
    axes = (np.arange(low, high + 1e-6, 0.04) for low, high in (xs, ys, heights))
    x, y, height = (a.ravel() for a in np.meshgrid(*axes))
    return np.column_stack([x, y, height + ground_at(x)])


def grid_of(folder, frame=FAR, gravity=True, band=None, resolution=None, **about):
    """What lies at places of the yard, and the report."""
    parts = [  # with the z of their normals, and their class
        (block((-6, 12), (-3, 4), (0, 0)), 1, 1),
        (block((-6, 12), (4.02, 4.02), (0, 2.5)), 0, 1),  # a wall
        (block((9, 10), (-2, -1), (0.72, 0.72)), 1, 1),  # a table on the ramp
        (block((3, 3.2), (-3, 4), (2.2, 2.2)), -1, 1),  # a beam overhead
        (block((-3, -2.8), (2, 2.2), (0, 1.7)), 0, 64),
        (block((-1, -0.8), (1, 1.2), (0, 1.7)), 0, 65),
    ]
    points = moved(frame, np.vstack([part for part, _, _ in parts]))
    upward, classes = (np.concatenate([np.full(len(p[0]), p[k]) for p in parts]) for k in (1, 2))
    normals = rotated(frame, np.column_stack([0 * upward, upward == 0, upward]))
    path = np.array([(x, 0, 1 + ground_at(x)) for x in range(-4, 12, 2)])
    poses = frame @ make_pose(np.tile(np.eye(3), (len(path), 1, 1)), path)
    result = MapResult(
        poses=poses,
        times=None,
        cloud=Cloud(points[classes == 1], normals=normals[classes == 1], metadata=about),
        scans=(),
        settings=MapSettings(map_voxel_size=0.06),
        gravity=-frame[:3, 2] if gravity else None,
        gravity_from="walls" * gravity,
    )
    grid = occupancy.Grid(result, poses, band, resolution)
    for pose in poses:
        grid.add(points, classes, pose[:3, 3])
    report = grid.write(folder / "yard: 1.yaml")

    lines = (folder / "yard: 1.yaml").read_text().replace("trinary", '"trinary"').splitlines()
    keys = {key: json.loads(value) for key, value in (line.split(": ", 1) for line in lines)}
    shares = 1 - np.array(Image.open(folder / keys["image"]))[::-1] / 255
    cases = [shares > keys["occupied_thresh"], shares < keys["free_thresh"]]
    cells = np.pad(np.select(cases, [OCCUPIED, FREE], UNKNOWN), (0, 99), constant_values=UNKNOWN)
    assert keys["mode"] == "trinary" and keys["negate"] == keys["origin"][2] == 0
    assert report.size == shares.shape[::-1] and report.free == np.sum(cells == FREE)

    def at(x, y):
        place = report.grid_from_output @ frame @ (x, y, ground_at(x), 1)
        column, row = ((place[:2] - keys["origin"][:2]) // keys["resolution"]).astype(int)
        return cells[row, column]

    return at, report


@pytest.mark.parametrize("frame", [FAR, TILTED])
def test_walls_and_tables_are_occupied_and_a_ramp_is_free(tmp_path, frame):
    at, report = grid_of(tmp_path, frame)
    assert {at(x, 4.02) for x in range(-5, 12)} == {at(9.52, -1.52)} == {OCCUPIED}
    assert {at(x, y) for x in range(-5, 12) for y in (-0.5, 0, 3.9)} == {FREE}
    assert at(3.1, 1) == at(-2.9, 2.1) == at(-0.9, 1.1) == FREE
    assert at(0, 4.3) == at(13, 0) == UNKNOWN
    assert report.sensor_height == pytest.approx(1, abs=0.1) and not report.notices
    assert np.array_equal(report.grid_from_output, np.eye(4)) == (frame is FAR)
    np.testing.assert_allclose((report.grid_from_output @ frame)[2, :3], (0, 0, 1), atol=1e-9)


def test_the_band_counts_from_the_ground(tmp_path):
    at, report = grid_of(tmp_path, band=(1.0, 2.4), resolution=0.1)
    assert at(3.1, 1) == OCCUPIED and report.resolution == 0.1 and report.band == (1.0, 2.4)
    (tmp_path / "low").mkdir()
    assert grid_of(tmp_path / "low", band=(0.2, 0.5))[0](9.52, -1.52) == FREE


def test_unknown_gravity_is_said_unless_there_is_a_reference_system(tmp_path):
    report = grid_of(tmp_path, gravity=False)[1]
    assert report.levelled_by is None and "gravity is unknown" in report.notices[0]
    report = grid_of(tmp_path / "placed", gravity=False, crs="EPSG:25832")[1]
    assert report.levelled_by == "crs" and not report.notices


def test_a_large_grid_gets_larger_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(occupancy, "_MOST_CELLS", 100_000)
    at, report = grid_of(tmp_path)
    assert report.resolution == 0.2 and "too large" in report.notices[0]
    assert at(5, 4.02) == OCCUPIED and at(5, 2) == FREE
