"""Four virtual devices, and two processes on loopback, against the answer of one device."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxlidar
from jaxlidar.cli.main import main
from jaxlidar.io.poses.files import write_poses
from jaxlidar.metrics import distance_to_reference
from lib import urban_cases

JOBS = {
    "calibrate": ["calibrate", "sim/scans", "--poses", "sim/poses_kitti.txt"],
    "normals": ["normals", "sim/scans", "--method", "baseline"],
    "urban": ["register-urban", "streets", "--to", "survey.las", "--initial", "poses_kitti.txt"],
}
# Every arrangement of devices compiles anew, which takes far longer than these small jobs run.
QUICK_COMPILER = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
# Notes which files are opened, and what the sharded kernels are given; or dies at the second scan.
SPY = """
import os, sys
from jaxlidar.cli import main
from jaxlidar.runtime import sharding
def hook(event, args):
    if event == "open" and str(args[0]).endswith(".pcd") and args[1] == "r":
        print("read", os.path.basename(args[0]), flush=True)
        if os.path.basename(args[0]) == os.environ.get("FATAL"):
            os._exit(9)
def on_mesh(tree, mesh, spec, real=sharding.on_mesh):
    print("split over", mesh.size if spec == sharding.SPLIT else 1)
    return real(tree, mesh, spec)
sys.addaudithook(hook)
sharding.on_mesh = on_mesh
sys.exit(main.main())
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        main(
            [
                "simulate",
                "corridor",
                "--scans",
                "7",
                "--step",
                "2",
                "--bias",
                "-0.1",
                "--out",
                "sim",
            ]
        )
        points, cases, _ = urban_cases.simulated(4, 3, seed=3)
        jaxlidar.write("survey.las", points)
        for index, case in enumerate(cases):
            jaxlidar.write(f"streets/{index}.pcd", case.points)
        write_poses(folder, np.array([case.guess for case in cases]))
        assert [main([*words, "--out", f"{job}-1"]) for job, words in JOBS.items()] == [0] * 3
    return folder


def start(folder, words, **env):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": folder}
    return subprocess.Popen(
        [sys.executable, "-c", SPY, *words], env=os.environ | QUICK_COMPILER | env, **options
    )


def finish(*processes):
    try:
        return [(*process.communicate(timeout=400), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def pair(folder, words, **env):
    with socket.create_server(("127.0.0.1", 0)) as free:
        words = [*words, "--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2"]
    return finish(*(start(folder, [*words, "--process-id", k], **env) for k in "01"))


def assert_same(folder, job, other):
    one, many = folder / f"{job}-1", folder / other
    assert sorted(path.name for path in one.iterdir()) == sorted(
        path.name for path in many.iterdir()
    )
    if job != "normals":
        np.testing.assert_allclose(
            *(np.loadtxt(f / "poses_kitti.txt") for f in (one, many)), rtol=0, atol=1e-3
        )
    if job == "calibrate":
        first, second = (
            json.loads((f / "model.json").read_text())["curve"]["bias"] for f in (one, many)
        )
        assert first[16] < -0.05 and second == pytest.approx(first, abs=2e-4)
    name = {"calibrate": "map.ply", "normals": "000006.pcd", "urban": "2.laz"}.get(job, "map.ply")
    first, second = jaxlidar.read(one / name), jaxlidar.read(many / name)
    assert len(second) == pytest.approx(len(first), rel=0.05)  # each process has submaps of its own
    assert distance_to_reference(second.points, first.points)["median"] < 0.01
    if job == "normals":
        np.testing.assert_allclose(first.normals, second.normals, atol=1e-3)


@pytest.mark.parametrize("job", JOBS)
def test_four_devices(folder, job):
    ((out, err, code),) = finish(
        start(folder, [*JOBS[job], "--out", f"{job}-4"], JAX_NUM_CPU_DEVICES="4")
    )
    assert code == 0 and "split over 4" in out, err
    assert_same(folder, job, f"{job}-4")


@pytest.mark.parametrize("job", JOBS)
def test_two_processes_read_their_own_shares_and_one_writes(folder, job):
    (first, *ended), (second, *also) = pair(folder, [*JOBS[job], "--out", f"{job}-2"])
    assert ended[1] == also[1] == 0, (ended, also)
    assert "results are in" in first and "results are in" not in second
    mine, yours = (
        {line for line in out.splitlines() if line.startswith("read")} for out in (first, second)
    )
    assert mine and yours and not mine & yours
    assert_same(folder, job, f"{job}-2")


@pytest.mark.parametrize("fatal, survivor", [("000005.pcd", 0), ("000001.pcd", 1)])
def test_if_one_dies_the_other_ends_with_an_error_and_nothing_is_written(folder, fatal, survivor):
    ended = pair(folder, [*JOBS["normals"], "--out", "dead"], FATAL=fatal)
    assert ended[1 - survivor][2] == 9 and ended[survivor][2] not in (0, 9) and ended[survivor][1]
    assert not (folder / "dead").exists()


def test_one_process_tells_the_other_of_a_bad_file(folder):
    jaxlidar.write(folder / "bad/0.pcd", jaxlidar.read(folder / "sim/scans/000000.pcd"))
    Path(folder, "bad/1.pcd").touch()
    for _, err, code in pair(folder, ["normals", "bad", "--method", "baseline", "--out", "none"]):
        assert code != 0 and "1.pcd: is empty" in err


def test_the_batch_calls_equal_single_ones(folder):
    scans = jaxlidar.read_sequence(folder / "sim/scans")
    *_, last = jaxlidar.estimate_normals_batch(folder / "sim/scans", "baseline")
    np.testing.assert_array_equal(
        last.normals, jaxlidar.estimate_normals(scans[-1], "baseline").normals
    )
    guesses = jaxlidar.io.read_poses(folder / "poses_kitti.txt").poses
    found = jaxlidar.register_urban_batch(folder / "streets", folder / "survey.las", guesses)
    np.testing.assert_allclose(
        [f.pose[:3].ravel() for f in found], np.loadtxt(folder / "urban-1/poses_kitti.txt")
    )


def test_two_processes_join_the_parts_of_a_recording(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name, span in (("early", "0:4"), ("late", "3:6")):
        main(["map", "sim/scans", "--poses", "sim/poses_kitti.txt", "--range", span, "--out", name])
    words = ["adjust", "early", "late", "--noloops", "--keep-moving", "--out"]
    assert main([*words, "adjust-1"]) == 0
    (first, _, code), (second, _, other) = pair(folder, [*words, "adjust-2"])
    assert (code, other) == (0, 0) and "9 scans" in first and "scans" not in second
    assert_same(folder, "adjust", "adjust-2")
