import chex
import jax
import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxlidar.normals import label_components, label_points


def bends(points):
    v = np.diff(points, axis=0)
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    return np.arccos(np.clip(np.sum(v[1:] * v[:-1], axis=1), -1, 1))


def algorithm_1(points, threshold):
    """As printed in the paper; returns the points' labels and the strengths."""
    if len(points) < 2:
        return [0] * len(points), [0]
    strengths, count = [], 1
    for angle in bends(points):
        if angle > threshold:
            strengths.append(count)
            count = 0
        count += 1
    strengths.append(count)
    labels, before = [0], 1
    for label, strength in enumerate(strengths):
        i = len(labels) - 1
        if strength > 1 and (
            before == 1
            or np.linalg.norm(points[i] - points[i + 1]) < np.linalg.norm(points[i] - points[i - 1])
        ):
            labels[i] = label
        labels += [label] * strength
        before = strength
    return labels, strengths


@settings(max_examples=200)
@given(st.integers(0, 2**32 - 1), st.floats(0.02, 3.0), st.sampled_from([0, 0.2, 0.6, 0.95]))
def test_agrees_with_plain_python_on_columns_with_gaps(seed, threshold, gaps):
    rng = np.random.default_rng(seed)
    headings = rng.normal(size=(32, 3))[np.cumsum(rng.random(32) < 0.4).clip(max=31)]
    steps = (headings + rng.normal(0, 0.05, (32, 3))) * rng.uniform(0.1, 1, (32, 1))
    column, valid = np.float32(np.cumsum(steps, axis=0)), rng.random(32) >= gaps
    kept = np.float64(column[valid])
    assume(np.all(np.abs(bends(kept) - threshold) > 1e-4))
    column[~valid] = rng.choice([0, np.nan, 7.0])
    labels, strengths = algorithm_1(kept, threshold)
    found = jax.device_get(label_components(column, valid, threshold))
    assert found.labels[valid].tolist() == labels
    assert found.strengths[valid].tolist() == [strengths[label] for label in labels]
    assert (found.labels[~valid] == -1).all()
    np.testing.assert_array_equal(label_points(column, valid, threshold), found.labels)


class TestThePapersExample(chex.TestCase):
    lines = np.array([0, 0, 0, 0, 1, 2, 2, 2, 3, 4, 5, 5, 5])
    column = np.cumsum([(1, 0, 0), *np.stack([np.cos(lines), 0 * lines, np.sin(lines)], 1)], axis=0)

    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_labels_and_strengths(self):
        found = self.variant(label_components)(self.column, np.ones(14, bool), 0.5)
        assert found.labels.tolist() == [0, 0, 0, 0, 0, 2, 2, 2, 2, 3, 5, 5, 5, 5]
        assert found.strengths.tolist() == [4] * 5 + [3] * 4 + [1] + [3] * 4
        assert np.flatnonzero(found.high_curvature).tolist() == [9]

    def test_other_masks_and_thresholds_are_not_traced_again(self):
        chex.clear_trace_counter()
        label = jax.jit(chex.assert_max_traces(lambda *a: label_components(*a).labels, n=1))
        assert label(self.column, np.ones(14, bool), 0.5).max() == 5
        assert label(self.column, np.arange(14) < 9, 2.0).max() == 0
