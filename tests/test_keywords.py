import dataclasses
import typing

import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError, keywords, settings, sim

BY_NAME = {"Normal": "method", "Rosette": "method", "Urban": "method", "Calibration": "model"}


@pytest.mark.parametrize(
    "name", sorted(set(settings.__all__) - {"IcpSettings", "OdometrySettings"})
)
def test_the_keywords_are_the_fields(name):
    stem = name.removesuffix("Settings")
    fields = {field.name: field.type for field in dataclasses.fields(getattr(settings, name))}
    fields.pop(BY_NAME.get(stem), None)
    assert typing.get_type_hints(getattr(keywords, f"{stem}Keywords")) == fields


def test_keywords_override_settings():
    given = settings.UrbanSettings(method="empc", neighbours=10)
    found = keywords.resolved(settings.UrbanSettings, given, {"neighbours": 20}, method=None)
    assert found == settings.UrbanSettings(method="empc", neighbours=20)
    recording = sim.simulate("room", settings=settings.SimulationSettings(scans=2), noise=0.0)
    assert len(recording) == 2 and recording.settings.noise == 0


def test_reading_takes_its_settings(tmp_path):
    np.save(tmp_path / "0.npy", np.full((5, 3), 2000.0))
    given = settings.ReadSettings(unit="mm")
    np.testing.assert_allclose(jaxlidar.read(tmp_path / "0.npy", settings=given).points, 2)
    np.testing.assert_allclose(jaxlidar.read_sequence(tmp_path, settings=given)[0].points, 2)


@pytest.mark.parametrize(
    "name, count",
    [
        ("estimate_normals", 1),
        ("estimate_normals_batch", 1),
        ("fit_rosette", 1),
        ("register_urban", 2),
        ("register_urban_batch", 2),
    ],
)
def test_the_settings_of_another_workflow_are_refused(name, count):
    with pytest.raises(InputError, match="not a ReadSettings"):
        getattr(jaxlidar, name)(*[None] * count, settings=settings.ReadSettings())
