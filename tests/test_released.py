"""What the releases promised and stored, from the folder `released` beside the recordings."""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar.cli.main import make_parser


@pytest.fixture(scope="module")
def released(data):
    if not (data.parent / "released").is_dir():
        pytest.skip("there is no folder 'released' beside JAXLIDAR_DATA")
    return data.parent / "released"


@pytest.fixture(params=["", "466eebc"], ids=["64ce52b", "466eebc"])
def each_release(released, request):
    return released / request.param


def flags_of(command):
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {flag for action in commands.choices[command]._actions for flag in action.option_strings}


def attributes_of(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {*dir(kind), *(field.name for field in fields)}


def test_every_name_argument_attribute_and_flag_exists(each_release):
    broken = {}
    for name, promised in json.loads((each_release / "surface.json").read_text()).items():
        if " " in name:
            found = flags_of(name.split()[1])
        else:
            package, _, last = name.rpartition(".")
            module = pkgutil.resolve_name(package)
            assert last in getattr(module, "__all__", [last]), f"{name} is no longer public"
            if inspect.isclass(thing := getattr(module, last)):
                found = attributes_of(thing)
            else:
                found = inspect.signature(thing).parameters
                by_place = [key for key, p in found.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
                count = min(len(by_place), len(promised))
                assert by_place[:count] == promised[:count], f"{name} changed its arguments' order"
        if missing := set(promised) - set(found):
            broken[name] = missing
    assert not broken


def test_every_named_tuple_keeps_its_fields_in_order(released):
    promised = json.loads((released / "466eebc/tuples.json").read_text())
    assert {name: list(pkgutil.resolve_name(name)._fields) for name in promised} == promised


def test_a_stored_model_corrects_as_it_did(each_release):
    scan, expected = (np.load(each_release / name) for name in ("scan.npy", "corrected.npy"))
    found = jaxlidar.correct(scan, each_release / "model.json")
    assert found.dtype == expected.dtype and np.abs(expected - scan).max() > 0.01
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3)


def test_a_stored_index_places_a_cloud_where_it_did(released):
    expected = jaxlidar.io.read_poses(released / "street_pose.txt").poses[0]
    found = jaxlidar.register_urban(np.load(released / "street.npy"), released / "survey.npz")
    np.testing.assert_allclose(found.pose[:3, 3], expected[:3, 3], rtol=0, atol=0.05)
    np.testing.assert_allclose(found.pose[:3, :3], expected[:3, :3], rtol=0, atol=2e-3)


def assert_keeps_keys(new, old):
    if isinstance(old, dict):
        assert old.keys() <= new.keys()
        for key in old:
            assert_keeps_keys(new[key], old[key])
    elif isinstance(old, list) and old:
        assert_keeps_keys(new[0], old[0])
    elif old is not None:
        assert isinstance(new, type(old))


def test_a_stored_result_is_replaced_by_one_with_all_its_keys(released, cli):
    Path("out").mkdir()
    for name in ("poses_kitti.txt", "poses_tum.txt", "map.ply", "report.html", "model.json"):
        Path("out", name).write_text('class="verdict"')
    shutil.copyfile(released / "result.json", "out/result.json")
    assert cli("simulate", "room", "--scans", 3, "--out", "sim")[0] == 0
    assert cli("map", "sim/scans", "--out", "out", "--overwrite")[0] == 0
    new, old = (json.loads((f / "result.json").read_text()) for f in (Path("out"), released))
    assert_keeps_keys(new, old)
    assert new["format_version"] == 1 and np.loadtxt("out/poses_kitti.txt").shape == (3, 12)
    assert Path("out/model.json").exists()  # that run had no --refine, so this is the user's
