import json
from pathlib import Path

import jax
import numpy as np
import pyproj
import pytest
from scipy.spatial.transform import Rotation

import jaxlidar
from jaxlidar import Cloud, InputError, geometry
from jaxlidar.host_poses import make_pose, moved, planar_pose, rotation_angles
from lib import pair_cases

UTM = planar_pose(0.3, (412_345.0, 5_819_822.0))


def yard(seed, half=20.0, sampling=0):
    """Ground with boxes on it, and its normals. Another `sampling` gives other points of it."""
    layout, rng = np.random.default_rng(seed), np.random.default_rng([seed, sampling])
    ground = rng.uniform(-half, half, (int(12 * half**2), 3)) * (1, 1, 0)
    points, normals = [ground], [np.tile((0.0, 0, 1), (len(ground), 1))]
    for _ in range(int(half**2 / 25)):
        pose = planar_pose(layout.uniform(0, 6), layout.uniform(-half, half, 2))
        faces = np.eye(3)[rng.integers(2, size=500)] * rng.choice([-1, 1], (500, 1))
        box = np.where(faces != 0, faces, rng.uniform((-1, -1, 0), 1, (500, 3)))
        points.append(moved(pose, box * layout.uniform((1, 1, 2), (3, 3, 5))))
        normals.append(faces @ pose[:3, :3].T)
    points = np.vstack(points)
    return points + rng.normal(0, 0.01, points.shape), np.vstack(normals)


@pytest.fixture(scope="module")
def pair():
    """Two samplings of a yard that share two thirds of it; the target is in UTM coordinates."""
    ours, theirs = yard(0)[0], yard(0, sampling=1)[0]
    return pair_cases.turned(ours[ours[:, 0] < 12], moved(UTM, theirs[theirs[:, 0] > -12]), UTM, 1)


def gap(pose, truth, points):
    return np.linalg.norm(moved(pose - truth, points), axis=1).max()


def test_a_pair_is_found_with_no_guess_and_the_covariance_covers_its_error(pair):
    found = jaxlidar.register(pair.source, pair.target)
    assert found.trusted and gap(found.pose, pair.truth, pair.source) < 0.03
    shift = moved(pair.truth @ np.linalg.inv(found.pose), found.pivot[None])[0] - found.pivot
    assert (
        shift @ np.linalg.solve(found.covariance[:3, :3], shift) < 16 and found.uncertainty < 0.05
    )


def test_a_guess_is_refined_and_a_wrong_one_is_not_trusted(pair):
    found = jaxlidar.register(pair.source, pair.target, pair.truth @ planar_pose(0.15, (2, -1)))
    assert found.trusted and gap(found.pose, pair.truth, pair.source) < 0.03
    for wrong in planar_pose(2, (9, 0)), planar_pose(0, (900, 0)):
        assert not jaxlidar.register(pair.source, pair.target, pair.truth @ wrong).trusted


def test_a_scan_is_found_in_a_large_map_either_way_round_unless_it_is_there_twice():
    town, again, place = yard(2, 55)[0], yard(2, 55, sampling=1)[0], planar_pose(1.0, (30, -25))
    scan = moved(np.linalg.inv(place), again)
    scan = scan[np.hypot(*scan[:, :2].T) < 17]
    found, back = jaxlidar.register(scan, town), jaxlidar.register(town, scan)
    assert found.trusted and gap(found.pose, place, scan) < 0.05
    assert back.trusted and gap(np.linalg.inv(back.pose), place, scan) < 0.05
    assert (
        "ambiguous"
        in jaxlidar.register(scan, np.vstack([scan, scan + np.array([200, 0, 0])])).flags
    )


def test_what_fixes_no_pose_is_not_trusted(pair, rng):
    floor = rng.uniform(-20, 20, (9000, 3)) * (1, 1, 5e-4)
    tunnel = np.vstack(
        [floor * (1, 0.1, 1), *(floor[:, [0, 2, 1]] * (1, 1, 0.1) + (0, y, 2) for y in (-2, 2))]
    )
    for source, target in (
        (yard(1)[0], pair.target),
        (floor[::2], floor[1::2]),
        (tunnel[::2], tunnel[1::2]),
        (np.ones((500, 3)), pair.target[:500] * 0 + 1),
        (floor[:5], floor),
    ):
        for initial in None, np.eye(4):
            found = jaxlidar.register(source, target, initial)
            assert not found.trusted and found.reason and np.isfinite(found.pose).all()


def test_any_two_orientations_are_searched(pair):
    ours, theirs = make_pose(Rotation.random(2, 3).as_matrix(), np.zeros((2, 3)))
    source, theirs = moved(ours, pair.source), theirs @ np.linalg.inv(UTM)
    found = jaxlidar.register(source, moved(theirs, pair.target))
    assert found.trusted and gap(found.pose, theirs @ pair.truth @ ours.T, source) < 0.03


@pytest.mark.parametrize("scale", [0.97, 1.02])
def test_another_scale_is_named(pair, scale):
    found = jaxlidar.register(scale * pair.source, pair.target)
    assert found.flags == ("scaled",) and found.scale == pytest.approx(scale, abs=1e-3)
    assert f"{found.scale:.3f} times" in found.reason


def test_free_space_tells_a_furnished_room_from_its_half_turn():
    for source, target, truth in pair_cases.simulated(2, 1, "office"):
        found = jaxlidar.register(source, target)
        assert found.trusted and gap(found.pose, truth, source) < 0.03
        assert found.rival_support > found.support - 0.08  # which alone would be ambiguous
    assert not jaxlidar.register(source, target, planar_pose(np.pi, (0, 0)) @ truth).trusted


def test_a_guess_is_held_against_a_place_that_fits_better():
    scan, again = yard(3, 12)[0], yard(3, 12, sampling=1)[0]
    other = np.vstack([again[again[:, 0] < 0], yard(4, 12)[0]]) + np.array([26, 0, 0])
    found = jaxlidar.register(scan, np.vstack([again, other]), planar_pose(0, (26, 0)))
    assert found.flags == ("contradicted",)
    np.testing.assert_allclose(found.rivals[0], np.eye(4), atol=0.05)


def test_identical_points_are_refused_with_no_search_and_a_search_tells_its_progress(pair):
    steps = []
    for clouds in (pair.source, np.ones((5000, 3))), (np.ones((5000, 3)), pair.target):
        found = jaxlidar.register(*clouds, progress=lambda *step: steps.append(step))
        assert found.flags == ("too_few_points",) and not steps
    town = yard(2, 55)[0]
    jaxlidar.register(
        town[np.hypot(*town[:, :2].T) < 17], town, progress=lambda *s: steps.append(s)
    )
    done, totals = np.transpose(steps)
    assert len(done) > 4 and np.all(np.diff(done) > 0) and set(totals) == {done[-1] + 1}


def test_bad_input_is_named(pair):
    with pytest.raises(InputError, match="initial: must be a rigid"):
        jaxlidar.register(pair.source, pair.target, 2 * np.eye(4))
    with pytest.raises(InputError, match=r"target: .*degrees"):
        jaxlidar.register(pair.source, pair.source * (1e-5, 1e-5, 1) + (13, 52, 0))


def test_a_batch_under_vmap():
    def surface(seed, sampling, pose):
        points, normals = (part[::4] for part in yard(seed, sampling=sampling))
        return geometry.Surface(
            moved(pose, points), normals @ pose[:3, :3].T, np.ones(len(points), bool)
        )

    turn = planar_pose(2.5, (4, -3))
    sources, targets = [surface(k, 0, np.eye(4)) for k in (0, 1)], [surface(0, 1, turn)] * 2
    batches = (jax.tree.map(lambda *parts: np.stack(parts), *side) for side in (sources, targets))
    found = jax.jit(jax.vmap(geometry.register_surfaces, (0, 0, None)))(*batches, 0.4)
    assert found.trusted.tolist() == [True, False]
    np.testing.assert_allclose(found.pose[0], turn, atol=0.03)


def test_real_pairs(data):
    for source, target, truth in pair_cases.of_one_place(data, "campus", 3, seed=2):
        error = np.linalg.inv(truth) @ jaxlidar.register(source, target).pose
        assert np.linalg.norm(error[:3, 3]) < 0.3 and rotation_angles(error) < np.radians(1)
    for source, target, _ in pair_cases.of_two_places(data, 4, seed=2):
        assert not jaxlidar.register(source, target).trusted


def test_thin_real_scans_are_trusted_where_they_are_right(data, rng):
    trusted = 0
    for source, target, truth in pair_cases.of_one_place(data, "campus", 4, seed=3):
        found = jaxlidar.register(*(rng.permutation(cloud)[:1500] for cloud in (source, target)))
        assert found.trusted == (np.linalg.norm((found.pose - truth)[:3, 3]) < 0.3)
        trusted += found.trusted
    assert trusted >= 3


def test_the_command(cli, pair):
    jaxlidar.write("a.pcd", pair.source)
    jaxlidar.write("b.las", Cloud(pair.target, metadata={"crs": pyproj.CRS(32633).to_wkt()}))
    assert cli("register", "a.pcd", "b.las", "--out", "found")[0] == 0
    result = json.loads(Path("found/result.json").read_text())
    assert result["trusted"] and np.shape(result["covariance"]) == (6, 6)
    written = jaxlidar.read("found/registered.laz")
    assert np.abs(written.points - moved(pair.truth, pair.source)).max() < 0.03
    assert written.metadata["las_header"].parse_crs().to_epsg() == 32633

    jaxlidar.write("c.pcd", yard(1)[0])
    np.savetxt("guess.txt", np.eye(4))
    code, _, err = cli("register", "a.pcd", "c.pcd", "--initial", "guess.txt", "--out", "lost")
    assert code == 3 and "not trusted" in err and Path("lost/registered.ply").exists()
