"""An occupancy grid as Nav2's map_server loads it: a PGM image, and a YAML file that places it."""

import json
from pathlib import Path

import numpy as np

from jaxlidar.io.outputs.atomic import new_file

OCCUPIED, UNKNOWN, FREE = 0, 205, 254

# The server takes 1 - pixel / 255 for the occupancy. That is 0.19608 for UNKNOWN, which its
# saver's own default of 0.25 would load as free.
_OCCUPIED_ABOVE, _FREE_BELOW = 0.65, 0.196


def image_of(path: Path) -> Path:
    """The image that goes with a YAML file."""
    return path.with_suffix(".pgm")


def write(path: Path, pixels: np.ndarray, resolution: float, origin: tuple[float, float]) -> None:
    """Writes new files. `pixels` is indexed by [y, x], and `origin` is the outer corner of [0, 0]."""
    lines = (
        f"image: {json.dumps(image_of(path).name, ensure_ascii=False)}",
        "mode: trinary",
        f"resolution: {np.format_float_positional(resolution, trim='0')}",
        f"origin: [{origin[0]:.6f}, {origin[1]:.6f}, 0.0]",
        "negate: 0",
        f"occupied_thresh: {_OCCUPIED_ABOVE}",
        f"free_thresh: {_FREE_BELOW}",
    )
    with new_file(path, overwrite=False) as text, new_file(image_of(path), False) as image:
        image.write(b"P5\n%d %d\n255\n" % pixels.shape[::-1])
        image.write(pixels[::-1].astype(np.uint8).tobytes())  # its first row has the greatest y
        text.write("".join(f"{line}\n" for line in lines).encode())
