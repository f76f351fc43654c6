"""The odometry's mechanisms, each with the values of its constants that switch it off.

The constants are passed to the stages as arguments, so one compilation serves every variant.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from unittest import mock

import jax
import numpy as np

from jaxlidar.runtime.kernels import kernel
from jaxlidar.workflows.slam import kernels

Variant = Mapping[str, Any]  # from `module.CONSTANT`, under jaxlidar, to its value

_TRACKING, _FILTER = "slam.registration.tracking.", "slam.registration.estimator."
_MATCHES, _LEVELS = "slam.registration.association.", "slam.registration.scan_to_map."
_MOTION, _SIZES, _VERDICT = "slam.motion.", "slam.reduction.", "slam.verdict."
_NEVER = 1e9

NOISE: Variant = {_SIZES + "_WIDTH_SHARE": 0.0581}  # a change that should not matter
OF_THE_ODOMETRY: dict[str, Variant] = {
    "search after a drop of the score": {_TRACKING + "_SUSPECT_DROP": _NEVER},
    "search after a close rival": {_TRACKING + "_CLOSE_RIVAL": -_NEVER},
    "search after a surprise": {_TRACKING + "_SUSPECT_SURPRISE": _NEVER},
    "prior in the merit": {_TRACKING + "_PRIOR_PENALTY": 0},
    "free space in the merit": {_TRACKING + "_FREE_SPACE_PENALTY": 0},
    "refining the runners-up": {_TRACKING + "_CONTENDER": 1e-4},
    "holding the prediction": {_TRACKING + "_HELD_SHIFT": 0.5, _TRACKING + "_HELD_TURN": 0.3},
    "field of view": {_LEVELS + "_OUT_OF_VIEW": 1},
    "wider kernel": {_FILTER + "_NOISE_FACTOR": 1},
    "correlated residuals": {_FILTER + "_CORRELATION": 1},
    "systematic error, coarse": {_FILTER + "_COARSE_ERROR": 0},
    "growth along weak directions": {_FILTER + "_WEAK_GROWTH": 0},
    "heavy-tailed prior": {_FILTER + "_MOST_WIDENING": 1},
    "longest step": {_FILTER + "_LONGEST_STEP": _NEVER},
    "less reliable distributions": {_MATCHES + "_ROUGH_RELIABILITY": 1},
    "roughness": {_MATCHES + "_ROUGHNESS": 0},
    "least weight of an own normal": {_MATCHES + "_LEAST_OWN_WEIGHT": 0},
    "doubt of thin planes": {_MATCHES + "_PLANE_DOUBT": 0},
    "doubt of thin voxels": {_MATCHES + "_VOXEL_DOUBT": 0},
    "normals from the map": {_MATCHES + "_WIDE_FLAT": -_NEVER},
    "a level for each point": {_MATCHES + "_ENOUGH": -1},
    "few points a voxel": {"slam.local_map._VOXEL_POINTS": _NEVER},
    "wider voxels for thin scans": {_SIZES + "_DENSE": 0},
    "finer voxels for narrow views": {_SIZES + "_WIDE_VIEW": 1e-9},
    "smoothed width": {_SIZES + "_WIDTH_MEMORY": 0},
    "resizing the first scan": {_SIZES + "_FIRST_TRIES": 1},
    "learned process noise": {_MOTION + "_NOISE_MEMORY": 1},
    "fading turns": {_MOTION + "_TURN_PERSISTENCE": _NEVER},
    "noise along the path": {_MOTION + "_PACE_NOISE": 0, _MOTION + "_GAP_NOISE": 0},
    "limit on a jolt": {_MOTION + "_LARGEST_JOLT": _NEVER},
    "noise spread over the axes": {_MOTION + "_SPREAD_NOISE": 0},
    "first noise by speed": {_MOTION + "_FIRST_PACE_NOISE": 0},
    "first step taken again": {"slam.startup._WEAK_STEP": _NEVER},
    "telling keyframes": {_MOTION + "_TIMED_GAIN": 0},
}
OF_THE_VERDICT: dict[str, Variant] = {
    "free space": {_VERDICT + "CONFLICT": _NEVER, _VERDICT + "_DEGENERATE_CONFLICT": _NEVER},
    "stricter where degenerate": {_VERDICT + "_DEGENERATE_CONFLICT": 0.09},
    "surprise": {_VERDICT + "_SURPRISE": _NEVER},
    "drop of the score": {_VERDICT + "_SCORE_DROP": _NEVER},
    "lead over a rival": {_VERDICT + "_MARGIN": 0, _VERDICT + "_MARGIN_A_DROP": 0},
    "greater lead after a drop": {_VERDICT + "_MARGIN_A_DROP": 0},
    "uncertainty of the step": {_VERDICT + "_SIGMA": _NEVER},
    "reversal": {_VERDICT + "_REVERSAL": _NEVER},
    "probation": {_VERDICT + "SAME_BREAK": 0},
    "drift while unmeasured": {_VERDICT + "MOST_DRIFT": _NEVER},
}

_TRACED = sorted({name for variant in (NOISE, *OF_THE_ODOMETRY.values()) for name in variant})


@contextlib.contextmanager
def switched(variant: Variant) -> Iterator[None]:
    """Within it, the workflows' odometry has these values."""
    values = jax.device_put(np.array([variant.get(name, value_of(name)) for name in _TRACED], "f"))

    def compiled(stage: Callable[..., Any], **options: tuple[int, ...]) -> Callable[..., Any]:
        return functools.partial(_with_constants(stage, **options), values)

    on_the_host = {name: value for name, value in variant.items() if name not in _TRACED}
    with mock.patch.object(kernels, "compiled", compiled), _patched(on_the_host):
        yield


@functools.cache
def _with_constants(stage: Callable[..., Any], **options: tuple[int, ...]) -> Callable[..., Any]:
    def call(values: jax.Array, *args: Any) -> Any:
        with _patched(dict(zip(_TRACED, values, strict=True))):
            return stage(*args)

    return kernel(call, **{key: tuple(k + 1 for k in places) for key, places in options.items()})


@contextlib.contextmanager
def _patched(variant: Variant) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in variant.items():
            stack.enter_context(mock.patch(f"jaxlidar.{name}", value))
        yield


def value_of(name: str) -> Any:
    """That which a constant has in the package."""
    module, _, constant = name.rpartition(".")
    return getattr(importlib.import_module(f"jaxlidar.{module}"), constant)
