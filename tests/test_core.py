"""Each method once, end to end and small. `.ci/versions` also runs these on other versions of JAX."""

import numpy as np
import pytest

import jaxlidar
from jaxlidar import sim
from jaxlidar.metrics import ate
from lib import urban_cases


def test_mapping_and_calibration():
    recording = sim.simulate("corridor", sensor="os0_32", scans=50, step=0.4, bias=-0.08)
    result = jaxlidar.build_map([sweep.points for sweep in recording], refine=True, loops=False)
    assert ate(result.poses, recording.poses) < 0.002
    assert result.calibration.model.bias(5, np.radians(80)) == pytest.approx(-0.08, rel=0.1)


def test_urban_registration():
    points, (case,), _ = urban_cases.simulated(2, 1, seed=0)
    result = jaxlidar.register_urban(case.points, points, case.guess)
    assert result.trusted and urban_cases.errors(result.pose, case.truth)[0] < 0.1


def test_a_rosette_fit():
    rays = sim.make_sensor("mid70", 0, 0.2).rays
    assert jaxlidar.fit_rosette(np.asarray(rays)).petals_per_second == pytest.approx(199.3, abs=0.1)
