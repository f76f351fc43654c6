"""Calibrates a rig: the mounts from its joint map, and then each LiDAR along its own track."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.settings import MapSettings
from jaxlidar.workflows.depth.calibration import CalibrationResult
from jaxlidar.workflows.depth.scans import TOO_LITTLE_MOTION
from jaxlidar.workflows.inputs import Clouds
from jaxlidar.workflows.rig import mounting
from jaxlidar.workflows.rig.sources import others_of, wheel_steps
from jaxlidar.workflows.slam.mapping import by_given
from jaxlidar.workflows.slam.odometry import tracked

_AT_REST = (
    "the rig stood still, so its mounts were found from where its views overlap, but no model"
)


def calibrated_rig(
    calibrate: Callable[..., CalibrationResult],
    clouds: Clouds,
    poses: Any,
    with_: Any,
    mount: Any,
    odometry: Any,
    deskew: str,
    progress: Callable[[], object],
) -> CalibrationResult:
    """`calibrate` takes one LiDAR's scans and poses. The other arguments are its own."""
    settings = MapSettings(deskew=deskew, keep_moving=True)
    others = others_of(clouds, with_, mount, (), settings)
    if poses is None:
        wheels = None if odometry is None else wheel_steps(clouds, odometry, deskew)
        draft = tracked(clouds, settings, None, lambda _: progress(), odometry=wheels)
    elif odometry is None:
        draft = by_given(clouds, poses, settings, None, lambda _: progress(), False)
    else:
        raise InputError("poses", "take the place of the odometry, so --odometry cannot be used")
    mounting.mount(draft, others)
    mapped = draft.finished()
    first, theirs = (
        calibrate(clouds, mapped if poses is None else poses),
        list[Any]([None] * len(others)),
    )
    for own in draft.others:
        track = own.following(draft.scans.track).track
        rows = np.flatnonzero(track.used)
        theirs[own.number - 1] = calibrate(
            others[own.number - 1].clouds.only(rows), track.some(rows)
        )
    trusted, verdict = first.trusted, first.verdict
    if not all(own.confirmed for own in mapped.mounts):
        trusted, verdict = False, f"{mapped.fault}. {mapped.advice}".removesuffix(".")
    elif others and verdict.startswith(TOO_LITTLE_MOTION):
        trusted, verdict = mapped.trusted, mapped.fault or _AT_REST
    return dataclasses.replace(
        first, trusted=trusted, verdict=verdict, others=tuple(theirs), rig=mapped
    )
