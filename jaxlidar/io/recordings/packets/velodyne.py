"""Velodyne packets, through velodyne-decoder."""

import functools
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxlidar.errors import InputError
from jaxlidar.io.cloud import Cloud, from_columns
from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.io.recordings.packets.velodyne_models import BANKS, MODELS, model_of, relabelled
from jaxlidar.settings import ReadSettings

Packet = tuple[float, bytes]  # when the host got it, and its payload

_PAYLOAD = 1206
_FARTHEST = 600.0  # metres; the decoder's own limit is below an Alpha Prime's range
_STATUS_PACKETS = 20_000  # an HDL-64E repeats its calibration every 4160


def is_packet(payload: bytes) -> bool:
    """Whether a UDP payload holds a Velodyne's returns."""
    return len(payload) == _PAYLOAD and payload[:2] in BANKS


def frames(
    packets: Callable[[], Iterator[Packet]], settings: ReadSettings, name: str
) -> Iterator[Frame]:
    """A scan for each turn of one sensor's packets, which `packets` gives from their start."""
    library = require("velodyne_decoder", name)
    model, notice = model_of((data for _, data in packets()), settings.sensor_model, name)
    with blamed(name, "Velodyne capture"):
        config = _config(library, model, settings)
        if MODELS[model].product is None and config.calibration is None:
            found, config.calibration = _own_calibration(library, packets(), name)
            config.model = config.model if settings.sensor_model else found
        decoder = library.StreamDecoder(config)
        scans = itertools.chain(
            (decoder.decode(stamp, relabelled(data, model), True) for stamp, data in packets()),
            map(decoder.finish, [True]),
        )
        for stamp, points in filter(None, scans):
            yield Frame(stamp.host, functools.partial(_as_cloud, points), notice=notice)


def scan_of(packets: Sequence[Packet], stamp: float, settings: ReadSettings, name: str) -> Cloud:
    """The scan in one message's packets, with times from the message's `stamp`."""
    library = require("velodyne_decoder", name)
    if not packets:
        return Cloud(np.zeros((0, 3)), name=name)
    model, _ = model_of((data for _, data in packets), settings.sensor_model, name)
    config = _config(library, model, settings)
    if MODELS[model].product is None and config.calibration is None:
        raise _uncalibrated(name)
    vector = [library.VelodynePacket(time, relabelled(data, model)) for time, data in packets]
    last, points = library.ScanDecoder(config).decode(library.PacketVector(vector), True)
    # The decoder counts from the last packet, and drivers stamp a message with the first or the last.
    if abs(last.host - stamp) < 1:
        points["time"] += last.host - stamp
    return _as_cloud(points, name)


def _config(library: Any, model: str, settings: ReadSettings) -> Any:
    config = library.Config(model=getattr(library.Model, model), max_range=_FARTHEST)
    if is_calibration(settings.metadata):
        with blamed(str(settings.metadata), "Velodyne calibration"):
            config.calibration = library.Calibration.read(str(settings.metadata))
    return config


def is_calibration(metadata: str | None) -> bool:
    """Whether `--metadata` names a calibration in the ROS driver's format."""
    return str(metadata).lower().endswith((".yaml", ".yml"))


def _own_calibration(library: Any, packets: Iterable[Packet], name: str) -> tuple[Any, Any]:
    """An HDL-64E's model and calibration, which it spreads over its packets' status bytes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            payloads = (data for _, data in itertools.islice(packets, _STATUS_PACKETS))
            status = library.hdl64e.read_status_info(payloads)
    except ValueError as error:
        raise _uncalibrated(name) from error
    lasers = library.hdl64e.status_info_to_calib_dict(status)
    numbers = [laser["laser_id"] for laser in lasers["lasers"]]
    if lasers.pop("status")["Calibration Time"] is None or numbers != list(range(64)):
        raise _uncalibrated(name)
    model = getattr(library.Model, f"HDL64E_{status['Model']}")
    return model, library.Calibration.from_string(json.dumps(lasers))  # JSON is also YAML


def _uncalibrated(name: str) -> InputError:
    return InputError(
        name, "is of an HDL-64E, which needs its calibration; name its .yaml with --metadata"
    )


def _as_cloud(points: np.ndarray, name: str) -> Cloud:
    return from_columns({key: points[key].copy() for key in points.dtype.names or ()}, name)
