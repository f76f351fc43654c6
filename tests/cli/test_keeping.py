"""What is finished outlives a full disk, a signal and a kill."""

import itertools
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar.cli.main import main
from jaxlidar.io import files
from jaxlidar.io.formats import las_stream
from jaxlidar.io.outputs import atomic
from jaxlidar.report import page
from jaxlidar.runtime import sharding
from jaxlidar.workflows.adjust import rounds
from jaxlidar.workflows.localization import in_map
from jaxlidar.workflows.saved_runs import saved
from jaxlidar.workflows.slam.maps import dense, draft, occupancy

POSES = {"poses_kitti.txt", "poses_tum.txt"}
MAP = POSES | {"map.ply"}
# `normals`, whose third scan runs no Python instruction again, as in a long compilation.
STUCK = """if True:
    import hashlib
    from jaxlidar.cli import main, normals
    from jaxlidar.runtime import sharding
    def work(cloud, settings):
        if cloud.name.endswith("2.pcd"):
            print("stuck", flush=True)
            hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
        return normals.Output({}, cloud)
    normals._with_normals, sharding.each_scan = work, map
    main.main()"""


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    assert main(["simulate", "room", "--scans", "4", "--out", str(folder)]) == 0
    return folder


@pytest.fixture(autouse=True)
def here(simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(simulated, "p")


def kept(folder="out"):
    """Its `result.json`, which must list just the files that are there."""
    result = json.loads(Path(folder, "result.json").read_text())
    there = {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*")}
    assert {n for n in there if not n.startswith("unfinished/")} == {
        *result["files"],
        "result.json",
    }
    return result


def stop(*_, **__):
    signal.raise_signal(signal.SIGTERM)
    pytest.fail("the signal was not heeded")


def on_a_full_disk(write):
    """No file can grow beyond 1 kB during that function."""

    def limited(*args, **keywords):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
        try:
            return write(*args, **keywords)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.mark.parametrize(
    "owner, stage, is_full, whole, missing",
    [
        (rounds, "adjusted", False, MAP, "dense.laz"),
        (saved, "write", True, POSES, "saved/run.json"),
        (draft, "measured_map", False, POSES | {"saved/run.json"}, "map.ply"),
        (files, "write", True, POSES, "map.ply"),
        (page, "write_report", False, MAP, "report.html"),
        (dense, "write_dense", False, MAP | {"report.html"}, "dense.laz"),
        (occupancy.Grid, "write", True, MAP | {"dense.laz"}, "occupancy.pgm"),
    ],
)
def test_map_keeps_what_came_before_the_stage_that_fails(
    monkeypatch, capsys, owner, stage, is_full, whole, missing
):
    monkeypatch.setattr(owner, stage, on_a_full_disk(getattr(owner, stage)) if is_full else stop)
    code = main(["map", "p/scans", "--noloops", "--dense", "--occupancy", "--out", "out"])
    assert (code, "too large" in capsys.readouterr().err) == (2 if is_full else 130, is_full)
    result = kept()
    assert whole <= result["files"].keys() and missing in result["missing"]
    poses, truth = (np.loadtxt(f"{folder}/poses_kitti.txt")[:, 3::4] for folder in ("out", "p"))
    ways = [np.linalg.norm(own - own[0], axis=1) for own in (poses, truth)]
    np.testing.assert_allclose(*ways, atol=0.02)


def test_a_run_that_lost_its_map_is_resumed(monkeypatch):
    words = ["map", "p/scans", "--noloops", "--out", "out"]
    with monkeypatch.context() as patch:
        patch.setattr(draft, "measured_map", stop)
        assert main(words) == 130 and kept()["partial"] and not kept()["trusted"]
    assert main([*words, "--resume"]) == 0 and not kept()["partial"]


def test_localize_heeds_a_signal_in_its_search(monkeypatch):
    monkeypatch.setattr(in_map, "Matcher", stop)
    assert main(["localize", "p/scans", "--map", "p/scans/000000.pcd", "--out", "out"]) == 130
    assert not Path("out").exists()


def test_normals_keeps_its_scans_and_spares_a_whole_result(monkeypatch):
    def until_the_third(work, clouds):
        yield from map(work, itertools.islice(clouds, 2))
        stop()

    assert main(["normals", "p/scans", "--out", "out"]) == 0
    monkeypatch.setattr(sharding, "each_scan", until_the_third)
    assert main(["normals", "p/scans", "--out", "out", "--overwrite"]) == 130
    (other,) = Path("runs").iterdir()
    assert len(kept()["files"]) == 5 and "000002.pcd" in kept(other)["missing"]
    assert (other / "000000.pcd").read_bytes() == Path("out/000000.pcd").read_bytes()


@pytest.mark.parametrize("name", ["a.laz", "a.las", "a.npy", "a.ply", "stream.laz"])
def test_every_writer_names_a_full_disk(rng, name):
    cloud = jaxlidar.Cloud(rng.normal(size=(60_000, 3)))

    def stream(path, cloud):
        with atomic.new_file(Path(path), False) as file:
            las_stream.write(file, [cloud], np.array([[-9.0] * 3, [9.0] * 3]), path)

    with pytest.raises(jaxlidar.OutputError, match=f"{name}: cannot be written: File too large"):
        on_a_full_disk(stream if name == "stream.laz" else jaxlidar.write)(name, cloud)
    assert os.listdir() == ["p"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_process_that_is_stuck_ends_and_leaves_no_scratch_for_good(number):
    command = [sys.executable, "-c", STUCK, "normals", "p/scans", "--out", "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stuck\n"
            atomic.clear_abandoned.__wrapped__(Path("out"))
            assert list(Path("out").glob(".partial-*/000000.pcd"))
            process.send_signal(number)
            code = process.wait(timeout=60)
        finally:
            process.kill()
    if number == signal.SIGKILL:
        assert main(["normals", "p/scans", "--out", "out"]) == 0 and len(kept()["files"]) == 5
    else:
        assert code == 130 and kept()["partial"] and "000000.pcd" in kept()["files"]


def test_an_edited_result_json_is_not_replaced(capsys):
    edited = Path("p/result.json").read_text().replace('"scans": 4', '"scans": 4, "by": "me"', 1)
    Path("p/result.json").write_text(edited)
    assert main(["simulate", "room", "--out", "p", "--overwrite"]) == 2
    assert "result.json: exists already and is not" in capsys.readouterr().err
    assert Path("p/result.json").read_text() == edited
