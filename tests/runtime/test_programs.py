import concurrent.futures
import os
import subprocess
import sys

import numpy as np
import pytest

from jaxlidar.geometry import poses, voxel_map
from jaxlidar.runtime import programs
from jaxlidar.runtime.kernels import kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "folder", lambda: str(tmp_path))
    return tmp_path


def no_tracing(*_):
    raise AssertionError("traced")


def test_a_stored_program_is_not_traced_and_knows_its_shapes_and_static_arguments(
    folder, monkeypatch
):
    def made(capacity, size):
        return kernel(voxel_map.empty, static_argnums=0)(capacity, size)

    first = made(8, np.float32(0.5))
    assert len(made(16, np.float32(0.5)).sums) == 16
    monkeypatch.setattr(programs, "_named", no_tracing)
    again = made(8, np.float32(0.25))
    assert type(again) is type(first) and len(again.sums) == 8 and again.voxel_size == 0.25
    monkeypatch.setattr(programs, "source_digest", lambda: "edited")
    with pytest.raises(AssertionError, match="traced"):
        made(8, np.float32(0.25))


@pytest.mark.parametrize("suffix", ["call", "program"])
@pytest.mark.parametrize("kept", [0, 20])
def test_a_file_cut_short_is_stored_again(folder, suffix, kept):
    twist = np.float32([1, 0, 0, 0, 0, 0])
    kernel(poses.exp)(twist)
    (file,) = folder.glob(f"*.{suffix}")
    os.truncate(file, kept)
    assert kernel(poses.exp)(twist)[0, 3] == 1
    assert file.stat().st_size > kept and len(list(folder.iterdir())) == 2


def test_closures_are_left_to_jax(folder):
    assert [kernel(lambda x, k=k: x + k)(1.0) for k in (1, 2)] == [2, 3]
    assert not list(folder.iterdir())


def test_a_program_that_calls_lapack_runs_in_a_new_process_even_if_jax_had_cached_it(tmp_path):
    script = """if True:
        import sys, jax, numpy as np
        from jaxlidar.runtime import kernels
        from jaxlidar.slam.registration.estimator import Prior, surprise
        if sys.argv[1] == "first":
            jax.jit(surprise, compiler_options=kernels._ON_A_CPU)(Prior(np.eye(4), np.eye(6)), np.eye(4))
        pose = np.eye(4)
        pose[0, 3] = 6
        print(round(float(kernels.kernel(surprise)(Prior(np.eye(4), np.eye(6)), pose))))"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    for run in ("first", "second"):
        assert (
            subprocess.check_output([sys.executable, "-c", script, run], env=environment) == b"6\n"
        )
    assert len(list(tmp_path.glob("*.program"))) == 1


def test_the_programs_that_a_task_used_are_loaded_ahead_of_its_next_run(folder, monkeypatch):
    twist = np.float32([1, 0, 0, 0, 0, 0])
    with programs.preloading("task"):
        kernel(poses.exp)(twist)
    monkeypatch.setattr(programs, "_named", no_tracing)
    with programs.preloading("task"):
        concurrent.futures.wait(programs._ahead.values())
        (file,) = folder.glob("*.program")
        file.unlink()
        assert kernel(poses.exp)(twist)[0, 3] == 1
    monkeypatch.undo()
    monkeypatch.setattr(programs, "folder", lambda: str(folder))
    with programs.preloading("task"):  # which now names a file that is gone
        assert kernel(poses.exp)(twist)[0, 3] == 1
