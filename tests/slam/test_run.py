"""`slam.run` takes minutes to compile, so these tests share two programs."""

import functools

import jax
import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError, sim, slam
from jaxlidar.host_poses import motions
from jaxlidar.metrics import ate
from lib import rides, sensitivity
from lib import robustness_cases as cases

AS_GIVEN = {"normals": "pca", "min_range": 0, "adjust": False, "loops": False}
SCALE, SHIFT, _, DISPLACED, BEARING = sensitivity.CHANGES


@pytest.fixture(scope="module")
def street():
    recording = sim.simulate("city", scans=sensitivity.SCANS, step=1.0, seed=3)
    return sensitivity.clip(sweep.points[sweep.valid] for sweep in recording), recording.poses


def run(clip, changes=(0,) * 5):
    return sensitivity.run_and_slopes(np.float32(changes), np.ones(3, np.float32), clip)


@pytest.mark.parametrize("bearing", [0.0, 1.0])
def test_run_build_map_and_mapper_give_the_same_poses(street, bearing):
    clip, truth = street
    weights = (lambda points, *_: np.exp(np.tanh(points[:, 1] / 5))) if bearing else None
    mapper = jaxlidar.Mapper(weights=weights, **AS_GIVEN)
    for scan in clip.points:
        mapper.add(scan)
    built, live = (
        jaxlidar.build_map(list(clip.points), weights=weights, **AS_GIVEN),
        mapper.result(),
    )
    (poses, info), _ = run(clip, (0, 0, 0, 0, bearing))
    assert np.array_equal(built.poses, live.poses) and built.scans == live.scans
    assert built.settings.voxel_size == pytest.approx(clip.voxel_size)
    # Two programs round differently, and now and then a point changes its voxel for that.
    gaps = np.abs(info.steps.motion[1:] - motions(built.poses)).max(axis=(1, 2))
    assert np.median(gaps) < 3e-4 and np.abs(poses - built.poses).max() < 0.01
    np.testing.assert_allclose(
        info.steps.overlap, [scan.overlap for scan in built.scans], atol=0.01
    )
    assert ate(np.asarray(poses, float), truth) < 0.02 and not info.doubtful.any()
    if bearing:
        unweighted = np.abs(info.steps.motion - run(clip)[0][1].steps.motion).max(axis=(1, 2))
        assert np.median(unweighted) > 5 * np.median(gaps)


def test_run_doubts_the_steps_that_build_map_does(street):
    points = street[0].points.copy()
    points[12:] = points[12:, :, ::-1]  # the sensor falls over
    (_, info), slopes = run(street[0]._replace(points=points))
    flagged = [
        "doubtful" in scan.flags for scan in jaxlidar.build_map(list(points), **AS_GIVEN).scans
    ]
    assert info.doubtful.tolist()[:15] == flagged[:15] and 12 <= flagged.index(True) < 15
    assert np.isfinite(slopes).all()


def test_the_gradient_by_the_weights_is_within_a_fifth_of_finite_differences(street):
    clip = street[0]._replace(displacement=np.float32(0.2))
    assert sensitivity.errors(clip, [DISPLACED])[DISPLACED] < 0.2


@pytest.mark.parametrize("name", ["kitti", "courtyard"])
def test_the_gradient_by_the_points_agrees_on_real_scans(data, name):
    errors = sensitivity.errors(sensitivity.clip(cases.load(data, name).scans), [SCALE, SHIFT])
    assert max(errors.values()) < 0.05


def test_a_batch_of_skewed_recordings_is_followed_under_vmap():
    both = [rides.ride("swing", seed, scans=14) for seed in (0, 1)]
    points, seconds = (
        np.float32([[part(cloud)[::5] for cloud in ride.clouds] for ride in both])
        for part in (lambda cloud: cloud.points, lambda cloud: cloud.fields["time"])
    )

    def follow(points, phases):
        return slam.run(points, points.any(axis=-1), phases=phases)[0]

    for ride, poses in zip(both, jax.jit(jax.vmap(follow))(points, seconds / 0.1), strict=True):
        assert ate(np.asarray(poses, float), ride.world_from_sensor(ride.stamps)) < 0.01


def test_wrong_shapes_and_weights_are_refused(street):
    points, valid = street[0].points, np.ones(street[0].points.shape[:2], bool)
    for name in ("weights", "phases", "normals", "intervals"):
        with pytest.raises(InputError, match=f"{name}: must have shape"):
            jax.eval_shape(functools.partial(slam.run, **{name: np.ones(7)}), points, valid)
    with pytest.raises(InputError, match="must be a function"):
        jaxlidar.Mapper(weights=np.ones(7))
    with pytest.raises(InputError, match="weights: must have shape"):
        jaxlidar.build_map(list(points[:3]), weights=lambda *_: np.ones(7), **AS_GIVEN)
