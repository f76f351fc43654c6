"""The scans of a PTX file one by one, as a recording."""

import collections
import functools
from collections.abc import Iterator
from pathlib import Path

from jaxlidar.io.cloud import Cloud
from jaxlidar.io.files import opened
from jaxlidar.io.formats import ptx, records
from jaxlidar.io.recordings.frames import Frame
from jaxlidar.settings import ReadSettings


def frames(path: Path, settings: ReadSettings) -> Iterator[Frame]:
    """Each scan of the file; its lines are only counted until it is decoded."""

    def decode(header: ptx.Header, start: int, name: str) -> Cloud:
        with opened(path) as stored:
            file = records.as_saved(stored, name, settings)
            file.seek(start)
            return ptx.scan(file, header, name, settings)

    with opened(path) as stored:
        file = records.as_saved(stored, str(path), settings)
        for header in ptx.headers(file, str(path), settings):
            start = file.tell()
            collections.deque(ptx.lines(file, header, str(path)), maxlen=0)
            yield Frame(float("nan"), functools.partial(decode, header, start))
