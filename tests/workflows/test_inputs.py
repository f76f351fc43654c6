import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import Cloud, InputError
from jaxlidar.workflows.description import describe
from jaxlidar.workflows.examination import examine, in_sensor_frame
from jaxlidar.workflows.inputs import Clouds


def room_scan(elevations_deg=range(-15, 16, 2)):
    """Of a box-shaped room, in firing order."""
    azimuth, elevation = np.meshgrid(
        np.linspace(0, 2 * np.pi, 256, endpoint=False), np.radians(elevations_deg), indexing="ij"
    )
    flat = np.cos(elevation)
    rays = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)
    rays = rays.reshape(-1, 3)
    walls = np.where(rays > 0, (9, 4, 2), (3, 6, 1))
    return rays / np.max(np.abs(rays) / walls, axis=1, keepdims=True)


def save(path, points, position, turn, applied):
    viewpoint = (*map(float, position), *np.roll(turn.as_quat(), 1).tolist())
    stored = turn.apply(points) + position if applied else points
    jaxlidar.write(path, Cloud(stored, metadata={"viewpoint": viewpoint}))


@pytest.mark.parametrize("applied", [True, False])
def test_a_viewpoint_is_told_from_the_points_of_the_recording(tmp_path, applied):
    points = room_scan()
    for k, step in enumerate((0, 0, 0.3, 0.6, 1000)):
        save(tmp_path / f"{k}.pcd", points, (step, 0, 0), Rotation.from_euler("z", k / 9), applied)
    for cloud in (*Clouds(tmp_path), jaxlidar.read(tmp_path / "2.pcd")):
        np.testing.assert_allclose(in_sensor_frame(cloud)[0].points, points, atol=1e-4)

    yawed = tmp_path / "1.pcd"
    with pytest.raises(InputError, match=r"1\.pcd: .*--viewpoint applied.*--viewpoint unapplied"):
        in_sensor_frame(jaxlidar.read(yawed))
    assert "--viewpoint" in describe(yawed)["notices"][0]
    told = jaxlidar.read(yawed, viewpoint="applied" if applied else "unapplied")
    np.testing.assert_allclose(in_sensor_frame(told)[0].points, points, atol=1e-4)


@pytest.mark.parametrize("folder, row", [("kitti/velodyne", 8), ("arcade/scans", 150)])
@pytest.mark.parametrize("applied", [True, False])
def test_viewpoints_of_real_scans_with_no_sharp_beams(data, tmp_path, folder, row, applied):
    scan = jaxlidar.read_sequence(data / folder)[row]
    pose = np.loadtxt((data / folder).parent / "poses.txt")[row].reshape(3, 4)
    points = scan.points[scan.valid]
    save(tmp_path / "a.pcd", points, pose[:, 3], Rotation.from_matrix(pose[:, :3]), applied)
    local, _ = in_sensor_frame(jaxlidar.read(tmp_path / "a.pcd"))
    np.testing.assert_allclose(local.points, points, atol=1e-3)


@pytest.mark.parametrize("unit, scale", [("mm", 1000), ("cm", 100)])
def test_a_small_unit_is_named_and_the_flag_converts_it(tmp_path, unit, scale):
    np.save(tmp_path / "a.npy", room_scan() * scale)
    for work in in_sensor_frame, jaxlidar.estimate_normals:
        with pytest.raises(InputError, match=f"give --unit {unit} "):
            work(jaxlidar.read(tmp_path / "a.npy"))
    local, _ = in_sensor_frame(jaxlidar.read(tmp_path / "a.npy", unit=unit))
    np.testing.assert_allclose(local.points, room_scan())
    in_sensor_frame(jaxlidar.read(tmp_path / "a.npy", unit="m"))
    dome = 6 * room_scan() / np.linalg.norm(room_scan(), axis=1, keepdims=True)
    assert examine(Cloud(dome * scale)).small_unit and not examine(Cloud(dome + 600)).small_unit


def test_a_2d_scanner_is_named_and_a_flat_floor_is_not():
    level = room_scan([0])
    for points in level, Rotation.from_euler("x", 0.4).apply(level) + np.array([0, 0, 0.3]):
        with pytest.raises(InputError, match="2D scanner"):
            in_sensor_frame(Cloud(points))
    in_sensor_frame(Cloud(room_scan(range(-40, -24))))
    in_sensor_frame(Cloud(np.mgrid[-20:20, -20:20, 0:1].reshape(3, -1).T))


def test_northings_that_were_float32_are_named_and_a_raster_is_not(rng):
    corner = np.array([412345.0, 5819822.0, 30])
    exact = rng.uniform(0, 200, (2000, 3)) + corner
    assert "float32" in examine(Cloud(np.float32(exact))).rounded
    assert "steps of 0.5" in examine(Cloud(np.float32(exact).astype(float).round(2))).rounded
    for step in 0.25, 0.5, 1:
        raster = np.mgrid[:40, :40, :1].reshape(3, -1).T * step + corner
        assert not examine(Cloud(raster)).notices
    assert not examine(Cloud(exact.round(2))).notices


def test_degrees_get_no_normals(data):
    path = data / "formats/users/degrees.las"
    for scan in path, jaxlidar.read(path).points:
        with pytest.raises(InputError, match=r"in degrees.*reproject"):
            jaxlidar.estimate_normals(scan)
