"""Which IMU a recording is mapped with."""

import dataclasses
import os

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io import Imu, read_imu
from jaxlidar.io.files import PathLike
from jaxlidar.io.stamps import usual_interval
from jaxlidar.workflows.inputs import Clouds, checked_pose
from jaxlidar.workflows.slam.map_result import ImuReport

_NO_STAMPS = "cannot be matched to scans that have no times; give those with --times"


def chosen_imu(
    clouds: Clouds, imu: Imu | PathLike | None, lidar_from_imu: np.ndarray | None
) -> Imu | ImuReport | None:
    """The one that was named, or else the recording's own.

    Trouble with one that nobody asked for is no error; the report then says why it is left out.
    """
    if isinstance(imu, str) and imu == "off":
        return None
    try:
        found = _opened(clouds, imu)
        if found is not None and usual_interval(clouds.times) is None:
            raise InputError(found.name, _NO_STAMPS)
    except InputError as error:
        if imu is not None or lidar_from_imu is not None:
            raise
        return ImuReport(str(error.subject), trouble=f"the IMU is not used: {error}")
    if lidar_from_imu is None:
        return found
    if found is None:
        raise InputError("lidar_from_imu", "is given, but there is no IMU; name one with --imu")
    return dataclasses.replace(found, lidar_from_imu=checked_pose(lidar_from_imu, "lidar_from_imu"))


def _opened(clouds: Clouds, imu: Imu | PathLike | None) -> Imu | None:
    if isinstance(imu, Imu):
        return imu
    if imu is not None and not isinstance(imu, str | os.PathLike):
        raise InputError(
            "imu", f"must be an Imu, a file, a topic or 'off', not a {type(imu).__name__}"
        )
    sequence = clouds.sequence
    if imu is None:
        return sequence.imu() if sequence is not None else None
    topics = () if sequence is None else sequence.imu_topics
    is_topic = os.fspath(imu) in topics or (topics and not os.path.lexists(imu))
    return sequence.imu(os.fspath(imu)) if sequence is not None and is_topic else read_imu(imu)
