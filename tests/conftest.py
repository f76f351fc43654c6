import gc
import os
from pathlib import Path

# Two workers share two cores, so a BLAS thread that spins while it waits only takes the other's time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jaxlidar.cli.main import main

# XLA's older code generator compiles in two thirds of the time. Its code is slower, which costs less here.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

gc.set_threshold(100_000)  # as the command line does, for tracing

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and subprocesses share their compilations, which are most of the suite's time."""
    if getattr(config, "cache", None):
        folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
        jax.config.update("jax_compilation_cache_dir", folder)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Slow files first, so that both workers end together; the two at the start share no kernel."""
    listed = Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines()
    starts = tuple(f"tests/{line}" for line in listed if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(starts):
            item.add_marker(pytest.mark.slow)
    slow = [
        "calibration",
        "mapping",
        "urban",
        "rosette",
        "commands",
        "cluster",
        "experiments",
        "colabs",
        "slam",
        "docs",
    ]
    order = {f"test_{name}.py": rank for rank, name in enumerate(slow)}
    items.sort(key=lambda item: order.get(item.path.name, len(slow)))


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not os.environ.get("JAXLIDAR_DATA"):
        pytest.skip("set JAXLIDAR_DATA to the folder of real recordings")
    return Path(os.environ["JAXLIDAR_DATA"]).resolve(strict=True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder; returns its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        for result in tmp_path.rglob("result.json"):
            assert 'class="verdict' in (result.parent / "report.html").read_text("utf-8")
        return code, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True)
def state_folder(tmp_path_factory, monkeypatch):
    """Keeps the notes on single files out of the user's home."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
