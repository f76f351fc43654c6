import dataclasses
import json
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxlidar
from jaxlidar import Cloud, OutputError, sim
from jaxlidar.beams.times import point_times
from jaxlidar.host_poses import as_poses
from jaxlidar.metrics import ate
from jaxlidar.runtime import spill
from jaxlidar.settings import MapSettings, SimulationSettings
from jaxlidar.sim.recording import Recording
from jaxlidar.sim.routes import Route
from jaxlidar.workflows.adjust import accuracy, observations
from jaxlidar.workflows.simulation import as_clouds
from jaxlidar.workflows.slam import fusion
from jaxlidar.workflows.slam.loops import closure, revisits
from jaxlidar.workflows.slam.map_result import MapResult
from jaxlidar.workflows.slam.maps import carving, earlier
from jaxlidar.workflows.slam.maps.draft import Draft
from jaxlidar.workflows.slam.maps.placed import PlacedScans, Track, fused
from jaxlidar.workflows.slam.odometer import Odometer, Source
from jaxlidar.workflows.slam.preparation import Preparer


@pytest.fixture(scope="module")
def ring():
    recording = sim.simulate("ring_corridor", noise=0.02, step=0.4, scans=215, seed=4)
    prepare = Preparer(MapSettings())
    odometer = Odometer(Source(prepare))
    for cloud in as_clouds(recording):
        odometer.add(prepare(cloud), None)
    odometer.wait_for_result()
    result = MapResult(
        np.array(odometer.poses),
        None,
        Cloud(np.zeros((0, 3))),
        tuple(odometer.reports),
        prepare.settings,
    )
    return PlacedScans(odometer.store, Track.of(result), None), result, recording.poses


@pytest.mark.parametrize("drift", [0.0, 0.006, 0.015])
def test_the_ring_is_closed(ring, drift):
    scans, result, truth = ring
    drifted = (
        as_poses(np.outer(np.arange(len(truth)), (drift, drift / 3, 0, 0, 0, 0))) @ result.poses
    )
    draft = Draft(result, scans._replace(track=scans.track._replace(poses=drifted)))
    draft.close_loops()
    loops, closed = draft.result.loops, draft.scans.track.poses
    assert loops and all(later - earlier > 150 for earlier, later in loops)
    # A loop says where the ends belong, but not which part of the run drifted. The patches do.
    assert ate(closed, truth) < max(0.01, 0.25 * ate(drifted, truth))
    draft.adjust()
    adjusted = draft.scans.track.poses
    assert np.abs(adjusted[203] - np.linalg.inv(truth[0]) @ truth[203]).max() < 0.02
    assert ate(adjusted, truth) < 0.01


def test_a_segment_after_a_break_is_joined_by_its_looks():
    recording = sim.simulate("city", noise=0.02, step=2.0, scans=50, seed=1)
    rows = [*range(50), *range(2, 48)]
    scans = [sweep.points for sweep in recording]
    about = np.diag([-1, -1, 1, 1.0])  # the second pass faces backwards
    truth = np.array(
        [recording.poses[k] @ (about if n >= 50 else np.eye(4)) for n, k in enumerate(rows)]
    )
    result = jaxlidar.build_map(
        [scans[k] * (np.diag(about)[:3] if n >= 50 else 1) for n, k in enumerate(rows)]
    )
    placed = [k for k, scan in enumerate(result.scans) if "lost" not in scan.flags]
    assert result.breaks[0][0] in (49, 50) and result.loops and not result.trusted
    assert ate(result.poses[placed], truth[placed]) < 0.05


def test_a_long_run_merges_in_shares_to_the_same_map(ring, monkeypatch):
    scans, result, _ = ring
    poses, settings = result.poses, result.settings
    submaps = fusion.submaps_of(map(scans.sample, range(100)), poses, settings.map_voxel_size, None)
    whole = fusion.merge(submaps[:], poses, settings.map_voxel_size)
    monkeypatch.setattr(fusion, "_MERGED_AT_ONCE", 50_000)
    monkeypatch.setattr(spill, "_IN_MEMORY", 500_000)
    parts = fusion.merge(submaps[:], poses, settings.map_voxel_size)
    gaps, twins = KDTree(whole.points).query(parts.points)
    assert len(set(twins)) == len(parts) == len(whole) and gaps.max() < 1e-6
    np.testing.assert_allclose(parts.normals, whole.normals[twins], atol=1e-5)


def test_more_laps_take_no_more_memory_to_merge_and_no_room_is_a_clear_error(
    rng, monkeypatch, tmp_path
):
    points, count = rng.uniform(0, 100, (20_000, 3)).astype(np.float32), 20_000
    flags, colours = np.zeros(count, bool), np.zeros((count, 0), np.float32)
    lap = fusion.Submap(0, points, points / 100, np.ones(count), flags, colours, flags)
    monkeypatch.setattr(fusion, "_MERGED_AT_ONCE", 50_000)
    monkeypatch.setattr(spill, "_IN_MEMORY", 0)
    peaks = []
    for laps in (5, 30):
        tracemalloc.start()
        cloud = fusion.merge([lap] * laps, np.eye(4)[None], 0.1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert cloud.fields["count"].sum() == laps * count
    assert peaks[1] < 1.3 * peaks[0]
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(OutputError, match=r"gone: cannot keep the submaps.*TMPDIR"):
        fusion.merge([lap], np.eye(4)[None], 0.1)


def test_submaps_leave_the_fuser_as_soon_as_they_are_judged(ring, monkeypatch):
    scans, result, _ = ring
    read, handed = [], []

    def samples():
        for index in range(0, 100, 5):
            read.append(index)
            yield scans.with_intensity_rgb(index)

    def merge(submaps, *_):
        handed.extend((len(read), submap.moving.all()) for submap in submaps)

    monkeypatch.setattr(carving, "_trails", lambda *_: True)
    monkeypatch.setattr("jaxlidar.workflows.slam.maps.placed.merge", merge)
    fused(samples(), scans.track.some(np.arange(0, 100, 5)), result.settings)
    assert handed[0][0] < 20 and all(is_judged for _, is_judged in handed)


def drifting(ring, count=215, earlier=None):
    """A draft of the ring's first scans, whose odometry drifts by over a metre."""
    scans, result, _ = ring
    drift = as_poses(np.outer(np.arange(count), (0.006, 0.002, 0, 0, 0, 0)))
    track = scans.track.some(np.arange(count))._replace(poses=drift @ result.poses[:count])
    result = dataclasses.replace(result, poses=track.poses, scans=result.scans[:count])
    return Draft(result, scans._replace(track=track), earlier=earlier)


def test_a_run_beyond_the_budgets_still_closes_and_measures_its_walls(ring, monkeypatch):
    scans, result, truth = ring
    sizes, thickness = [], accuracy._wall_thickness

    def counted(walls, *others):
        sizes.append(len(walls.scans))
        return thickness(walls, *others)

    def walls():
        return accuracy.measured_map(scans, (), np.zeros(215, int), None, result.settings, False)[1]

    monkeypatch.setattr(accuracy, "_wall_thickness", counted)
    monkeypatch.setattr(accuracy, "_seams", lambda *_: ())
    whole = walls()
    monkeypatch.setattr(observations, "_MOST_POINTS", 40_000)
    monkeypatch.setattr("jaxlidar.workflows.adjust.sensor.KEY_SCANS", 16)
    monkeypatch.setattr(spill, "_IN_MEMORY", 0)
    assert walls().wall_thickness == pytest.approx(whole.wall_thickness, rel=0.1)
    assert sizes[1] < sizes[0] / 4
    draft = drifting(ring)
    counts = np.bincount(draft._observations.sample.scans)
    assert np.median(counts) == 40_000 // 215 and np.sum(counts > 500) == 16
    draft.close_loops()
    draft.adjust()
    assert np.abs(draft.poses[203] - np.linalg.inv(truth[0]) @ truth[203]).max() < 0.02


def test_a_growing_run_reduces_each_scan_once_and_keeps_its_loops(ring, monkeypatch):
    memory, reduced, searched = earlier.Earlier(), [], []
    first = drifting(ring, 212, memory)
    first.close_loops()
    averaged, candidates = earlier.averaged, closure._Graph.candidates
    monkeypatch.setattr(earlier, "averaged", lambda *a: reduced.append(a[-1]) or averaged(*a))
    monkeypatch.setattr(
        closure._Graph, "candidates", lambda g, k: searched.append(k) or candidates(g, k)
    )
    draft = drifting(ring, 215, memory)
    draft.close_loops()
    assert sorted(reduced) == [212, 213, 214] and len(searched) <= 2
    assert len(draft.result.loops) == len(first.result.loops) > 1
    draft.adjust()
    assert ate(draft.poses, ring[2]) < 0.01
    monkeypatch.setattr(revisits, "verified", lambda *_, **__: None)
    again = drifting(ring, 215, memory)
    again.close_loops()
    assert again.result.loops == draft.result.loops[:-1]


def test_two_identical_rooms_are_not_one():
    builder = sim.SceneBuilder()
    builder.block((-6, -1.5, 0), (16, 7, 3))
    for x in (0, 10):  # two rooms off a corridor, each with a door and a cabinet
        for low, high in (
            ((-5, 1.4), (-0.8, 1.6)),
            ((0.8, 1.4), (5, 1.6)),
            ((-4.1, 1.5), (-3.9, 7)),
            ((3.9, 1.5), (4.1, 7)),
            ((2, 6), (3, 7)),
        ):
            builder.block((x + low[0], low[1], 0), (x + high[0], high[1], 3))
    stops = (0, 5), (0, 0), (10, 0), (10, 5), (8, 5), (8, 3), (12, 3), (12, 5), (10, 5)
    route = Route(tuple((x, y, 1.2) for x, y in stops), 0.3)
    recording = Recording(builder.build(), route, SimulationSettings())
    result = jaxlidar.build_map(as_clouds(recording))
    assert result.loop_closures == 0 and ate(result.poses, recording.poses) < 0.03


def test_a_smooth_tunnel_is_flagged_and_does_not_diverge():
    builder = sim.SceneBuilder()
    builder.block((-900, -2.5, 0), (900, 2.5, 4))
    recording = Recording(
        builder.build(), Route(((0, 0, 1.5), (9, 0.5, 1.5)), 0.3), SimulationSettings(noise=0.02)
    )
    result = jaxlidar.build_map(as_clouds(recording))
    assert all("unconstrained" in scan.flags for scan in result.scans[1:])
    assert result.breaks == ((0, len(recording) - 1),) and not result.trusted
    found = (recording.poses[0] @ result.poses)[:, :3, 3]
    assert (
        np.abs(found - recording.poses[:, :3, 3])[:, 1:].max() < 0.03
        and np.abs(found[:, 0]).max() < 1
    )


@pytest.fixture(scope="module")
def skewed():
    recording = sim.simulate("office", scans=30, step=0.3, sweep_motion=True, seed=2)
    return list(as_clouds(recording)), recording.poses


def test_deskewing_at_least_halves_the_error(skewed):
    clouds, truth = skewed
    errors = {
        mode: ate(jaxlidar.build_map(clouds, deskew=mode).poses, truth)
        for mode in ("off", "times", "azimuth")
    }
    assert max(errors["times"], errors["azimuth"]) < 0.5 * errors["off"]
    equal = [dataclasses.replace(cloud, fields={"time": np.ones(len(cloud))}) for cloud in clouds]
    by_the_map = jaxlidar.build_map(equal)
    assert "are equal" not in by_the_map.deskewing.reason
    assert ate(by_the_map.poses, truth) < 0.5 * errors["off"]


def test_scans_that_are_deskewed_already_are_left_alone(skewed):
    recording = sim.simulate("office", scans=30, step=0.3, seed=2)
    times = np.broadcast_to(np.linspace(0, 0.1, 1800), (16, 1800)).ravel()
    clouds = [dataclasses.replace(cloud, fields={"time": times}) for cloud in as_clouds(recording)]
    result = jaxlidar.build_map(clouds)
    assert not result.deskewing.ran and "deskewed already" in result.deskewing.reason
    assert ate(result.poses, recording.poses) < 0.003
    assert jaxlidar.build_map(skewed[0][:16]).deskewing.ran


def test_a_pose_has_the_time_of_its_sweeps_middle(skewed, tmp_path):
    for k, cloud in enumerate(skewed[0][:4]):
        from_start = {"time": point_times(cloud)}
        jaxlidar.write(
            tmp_path / f"{1.7e9 + k / 10:.1f}.pcd", dataclasses.replace(cloud, fields=from_start)
        )
    expected = 1.7e9 + np.arange(4) / 10 + 0.05
    np.testing.assert_allclose(jaxlidar.build_map(tmp_path).times, expected, rtol=0, atol=1e-3)


def test_a_dropped_scan_is_bridged_by_the_time_stamps(skewed, tmp_path):
    clouds, truth = skewed
    kept = [k for k in range(30) if k not in (8, 17, 18)]
    for k in kept:
        jaxlidar.write(tmp_path / f"{1.7e9 + k / 10:.1f}.pcd", clouds[k])
    result = jaxlidar.build_map(tmp_path)
    assert ate(result.poses, truth[kept]) < 0.003 and result.trusted


@pytest.mark.parametrize(
    "name, convert",
    [
        ("t", lambda s: np.uint32(np.rint(s * 1e9))),
        ("time", lambda s: np.float32(s - 0.1)),
        ("timestamp", lambda s: s + 1.7e9),
        ("Time_Stamp", lambda s: np.uint64(np.rint(s * 1e9)) + np.uint64(17 * 10**17)),
        ("offset_time", lambda s: np.int32(np.rint(s * 1e6))),
        ("time", lambda s: s * 1e3),
    ],
)
def test_times_in_every_form(name, convert):
    seconds, points = np.linspace(0, 0.1, 101), np.ones((101, 3))
    values = convert(seconds)
    points[50], values[50] = 0, 0  # a miss, with a time that means nothing
    found = point_times(jaxlidar.Cloud(points, {name: values}))
    np.testing.assert_allclose(np.delete(found, 50), np.delete(seconds, 50), atol=1e-6)


@pytest.mark.parametrize("cause, code", [("bad file", 2), ("Ctrl-C", 130)])
def test_a_stopped_run_keeps_what_it_had(cli, monkeypatch, cause, code):
    cli("simulate", "room", "--scans", 8, "--out", "sim")
    add = Odometer.add

    def add_then_press(self, *args):
        if len(self.poses) == 3:
            signal.raise_signal(signal.SIGINT)
        add(self, *args)

    if cause == "Ctrl-C":
        monkeypatch.setattr(Odometer, "add", add_then_press)
    else:
        Path("sim/scans/000005.pcd").write_bytes(b"FIELDS x")
    found, out, err = cli(
        "map", "sim/scans", "--noloops", "--reference", "sim/poses_tum.txt", "--out", "out"
    )
    result = json.loads(Path("out/result.json").read_text())
    assert found == code and "partial" in out and ("000005.pcd" in err) == (cause == "bad file")
    assert result["partial"] and result["errors"]["ate"] < 0.01 and result["loop_closures"] == 0
    assert (
        np.loadtxt("out/poses_kitti.txt").shape == (5, 12)
        and len(jaxlidar.read("out/map.ply")) > 1000
    )
