import os
import uuid
import warnings
from pathlib import Path

import jax
import pytest

from jaxlidar.cli import evaluate


@pytest.mark.parametrize("kept", [0, 100])
def test_an_entry_cut_short_is_stored_again_without_a_warning(cli, monkeypatch, kept):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        pytest.skip("needs pytest's cache folder")
    name = f"kernel_{uuid.uuid4().hex}"

    def run(_):
        def kernel(x):  # a new function each time, so that only the cache on disk knows it
            return x + 1

        kernel.__name__ = name
        return int(jax.jit(kernel)(-1))

    monkeypatch.setattr(evaluate, "run", run)
    run(None)
    (entry,) = Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob(f"*{name}*-cache")
    os.truncate(entry, kept)
    with warnings.catch_warnings(record=True) as caught:
        assert cli("evaluate", "a", "--reference", "b") == (0, "", "")
    assert not caught and entry.stat().st_size > kept
    entry.unlink()
