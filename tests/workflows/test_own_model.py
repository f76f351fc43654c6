import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlidar
from jaxlidar import DepthModel, InputError, adjust, depth, sim
from jaxlidar.host_poses import moved
from jaxlidar.workflows.depth.model import table_errors
from lib import biased


def mlp(params, points, features):
    inputs = jnp.stack([features.intensities / 50 - 1, features.angles - 0.8], axis=1)
    bias = 0.01 * jnp.tanh(inputs @ params["in"] + params["shift"]) @ params["out"]
    return points * (1 - bias / jnp.linalg.norm(points, axis=1))[:, None]


def untrained(width):
    rng = np.random.default_rng(0)
    first = rng.normal(0, [[1], [0.1]], (2, width))
    return {"in": first, "shift": rng.normal(size=width), "out": np.zeros(width)}


@pytest.fixture(scope="module")
def recording():
    return sim.simulate("corridor", sensor="os0_32", scans=9, step=1.5, seed=2)


@pytest.fixture(scope="module")
def walked(recording):
    return list(map(biased.with_range_walk, recording, recording.poses))


@pytest.fixture(scope="module")
def learned(recording, walked):
    start = biased.disturbed(recording.poses[:8], 0.02, 0.15, seed=0)
    clouds = [cloud for cloud, _ in walked[:8]]
    return jaxlidar.calibrate(clouds, start, sensor=mlp, params=untrained(16))


@pytest.fixture(scope="module")
def saved(learned, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    learned.model.save(path)
    return path


def test_a_saved_network_removes_a_bias_by_intensity_from_an_unseen_scan(learned, saved, walked):
    unseen, walk = walked[8]
    removed = unseen.distances - jaxlidar.correct(unseen, saved).distances
    assert learned.supported and np.abs(walk - removed).mean() < 0.25 * walk.mean()
    assert json.loads(saved.read_text())["format_version"] == 3


def test_the_table_moves_points_as_the_network_does(learned, saved):
    points, features = learned.measurements.points, learned.measurements.features
    inputs = np.column_stack([features.intensities, features.times])
    errors = jax.jit(table_errors)(DepthModel.load(saved).table, points, features.angles, inputs)
    assert np.abs(points - errors - mlp(learned.params, points, features)).mean() < 1e-4


@pytest.mark.parametrize("given", [False, True])
def test_mapping_applies_a_table_once(recording, walked, saved, given, tmp_path):
    def beyond_the_floor(cloud, pose):
        world = moved(pose, cloud.points)
        return -np.mean(world[np.abs(world[:, 2]) < 0.06, 2])

    clouds, poses = [cloud for cloud, _ in walked], recording.poses if given else None
    result = jaxlidar.build_map(clouds, poses=poses, model=saved, dense=tmp_path / "dense.las")
    frame = np.eye(4) if given else recording.poses[0]
    raw = beyond_the_floor(clouds[0], recording.poses[0])
    for cloud in (result.cloud, jaxlidar.read(tmp_path / "dense.las")):
        assert abs(beyond_the_floor(cloud, frame)) < 0.3 * raw


def test_a_network_invents_no_bias(recording, walked):
    pairs = zip(recording, walked[:8], strict=False)
    clouds = [jaxlidar.Cloud(s.points[s.valid], cloud.fields) for s, (cloud, _) in pairs]
    result = jaxlidar.calibrate(clouds, recording.poses[:8], sensor=mlp, params=untrained(16))
    assert result.trusted and not result.supported and result.model.is_zero


def test_the_public_loss_finds_beam_offsets_with_optax(recording):
    offsets = biased.beam_offsets(32, seed=0) * (0, 0.5, 0)
    scans = [biased.with_beam_errors(sweep.points, offsets[:, None]) for sweep in recording]
    data = jaxlidar.calibrate(scans, recording.poses).measurements

    def sensor(ranges, points, features):
        return depth.beam_offsets(ranges[:, None] * jnp.array([0, 1, 0]), points, features)

    loss = functools.partial(adjust.consistency_loss, sensor=sensor)
    adam = optax.adam(optax.cosine_decay_schedule(1e-3, 100))
    state = depth.init(depth.Params(np.zeros(32), np.zeros((8, 6))), adam)
    step = jax.jit(lambda state, data: depth.step(state, data, loss, adam)[0])
    for _ in range(100):
        state = step(state, data)
    assert np.std(state.params.model - offsets[:, 1]) < 0.25 * np.std(offsets[:, 1])


def test_a_steps_memory_grows_with_the_weights_and_not_with_their_square(learned):
    def needed(width):
        slope = jax.grad(functools.partial(adjust.consistency_loss, sensor=mlp))
        params = depth.Params(untrained(width), np.zeros((7, 6)))
        compiled = jax.jit(slope).lower(params, learned.measurements).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert needed(4096) < 5 * needed(1024)


def test_a_bias_function_is_saved_as_a_table(tmp_path):
    model = DepthModel(lambda k, d, a: k * d * jnp.sin(a) ** 6, -0.01, (1, 20), (0, 1.4))
    model.save(tmp_path / "model.json")
    at = np.array([2.0, 7, 30]), np.array([0.3, 1.1, 1.5])
    loaded = DepthModel.load(tmp_path / "model.json")
    np.testing.assert_allclose(loaded.bias(*at), model.bias(*at), atol=1e-4)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"nodes": None}, "must have 'nodes'"),
        ({"errors": {"range": [0.0]}}, "'range' must be"),
        ({"errors": {"__import__('os')": []}}, "must have 'errors'"),
        ({"elevations": [0.1, 0]}, "'heights' must be"),
    ],
)
def test_a_damaged_table_is_refused(saved, tmp_path, change, cause):
    content = json.loads(saved.read_text())
    (tmp_path / "m.json").write_text(json.dumps(content | {"table": content["table"] | change}))
    with pytest.raises(InputError, match=cause):
        DepthModel.load(tmp_path / "m.json")
