"""Colours, which files hold as 8 bits, as 16 bits, as fractions, or packed into one number."""

from collections.abc import Mapping, Sequence

import numpy as np

COLOURS = ("red", "green", "blue")


def as_integers(channels: Sequence[np.ndarray], full: float | None = None) -> np.ndarray:
    """(3, N) uint16 up to 255; up to 65535 if they have more than 8 bits.

    `full` is the value that the file claims for full brightness; brighter values overrule it.
    """
    values = np.clip(np.nan_to_num(np.array(channels, float)), 0, 65535)
    brightest = values.max(initial=0)
    if full is None or not 0 < full <= 65535 or full < brightest:
        are_fractions = brightest <= 1 and np.any(values % 1)
        full = 1 if are_fractions else 255 if brightest <= 255 else 65535
    return np.rint(values / full * (255 if full <= 255 else 65535)).astype(np.uint16)


def in_16_bits(fields: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """(3, N) uint16 as LAS has them, from three fields or PCL's packed `rgb`; None with neither."""
    packed = fields.get("rgb", fields.get("rgba"))
    if all(key in fields and fields[key].ndim == 1 for key in COLOURS):
        channels = np.array([fields[key] for key in COLOURS])
    elif packed is not None and packed.ndim == 1 and packed.dtype.str[1:] in ("f4", "u4", "i4"):
        channels = packed.view(np.uint32) >> np.array([[16], [8], [0]]) & 255
    else:
        return None
    if channels.dtype.kind not in "fiu" or not np.all((channels >= 0) & (channels < 1 << 16)):
        return None
    brightest = channels.max(initial=0)
    are_fractions = channels.dtype.kind == "f" and brightest <= 1
    scale = 65535.0 if are_fractions else 256.0 if brightest < 256 else 1.0
    return np.rint(channels * scale).astype(np.uint16)
