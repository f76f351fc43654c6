import jax
import numpy as np
import pytest

from jaxlidar.slam import motion

FORWARD = np.float32([1, 0, 0, 0, 0, 0])
update = jax.jit(motion.update)


@pytest.mark.parametrize("keyframes, expected", [(False, 3.0), (True, 1.0)])
def test_steps_grow_with_the_interval_unless_the_scans_are_keyframes(keyframes, expected):
    model = motion.init()
    for interval in np.float32([1, 1, 2, 1, 4, 1]):
        model = update(
            model, interval, FORWARD * (1 if keyframes else interval), 1e-4 * np.eye(6), 0.0
        )
    predicted = motion.predict(model, 3.0)
    np.testing.assert_allclose(
        [predicted.twist[0], predicted.alternative[0]], [expected, 3 / expected]
    )


def test_coasting_keeps_the_speed_and_loses_certainty():
    model, variances = update(motion.init(), 1.0, FORWARD, 1e-4 * np.eye(6), 0.0), []
    for _ in range(4):
        model = motion.coast(model, 1.0)
        variances.append(float(model.covariance[0, 0]))
    assert model.twist[0] == 1 and np.all(np.diff(variances) > 0)
