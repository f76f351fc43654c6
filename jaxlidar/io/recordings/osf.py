"""Ouster's .osf files, through ouster-sdk."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from jaxlidar.io.extras import blamed, require
from jaxlidar.io.recordings.frames import Frame, chosen_topic
from jaxlidar.io.recordings.packets import ouster
from jaxlidar.settings import ReadSettings


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """The scans of one sensor in its own frame; several go by their serial numbers."""
    name = str(path)
    library = require("ouster.sdk.osf", name)
    with blamed(name, "OSF file"), contextlib.closing(library.OsfFrameSetSource(name)) as source:
        sensors = {str(about.sn): about for about in source.sensor_info}
        if sensors:
            about = sensors[chosen_topic(sensors, settings.topic, name)]
            found = (frame for frames in source for frame in frames if frame is not None)
            own = (frame for frame in found if frame.sensor_info.sn == about.sn)
            yield from ouster.as_frames(own, about, name)
