"""Which Velodyne sent a stream of packets. Their layout and timing outrank their product byte."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxlidar.errors import InputError


class Model(NamedTuple):
    """What a model's packets look like.

    Attributes:
      product: their last byte; an HDL-64E has none.
      banks: of 32 lasers.
      block_seconds: from the firing in one block to that in the next, where that tells models apart.
    """

    product: int | None
    banks: int
    block_seconds: float | None = None


# By velodyne-decoder's names. Of those that look alike, the first is the most common.
MODELS = {
    "VLP16": Model(0x22, 1, 110.592e-6),
    "PuckLite": Model(0x22, 1, 110.592e-6),
    "PuckHiRes": Model(0x24, 1, 110.592e-6),
    "HDL32E": Model(0x21, 1, 46.08e-6),
    "VLP32C": Model(0x28, 1, 55.296e-6),
    "VLP32A": Model(0x23, 1, 55.296e-6),
    "VLP32B": Model(0x23, 1, 55.296e-6),
    "HDL64E_S3": Model(None, 2),
    "HDL64E_S2": Model(None, 2),
    "HDL64E_S1": Model(None, 2),
    "VLS128": Model(0xA1, 4),
    "AlphaPrime": Model(0xA1, 4),
}
BANKS = (b"\xff\xee", b"\xff\xdd", b"\xff\xcc", b"\xff\xbb")
_STRONGEST, _LAST, _DUAL = 0x37, 0x38, 0x39
_BLOCK = [("bank", "<u2"), ("azimuth", "<u2"), ("returns", "V96")]
_PACKET = np.dtype(
    [("blocks", _BLOCK, (12,)), ("microseconds", "<u4"), ("mode", "u1"), ("product", "u1")]
)
_SAMPLED = 64  # packets


def model_of(payloads: Iterable[bytes], named: str | None, name: str) -> tuple[str, str]:
    """The model that `--sensor-model` names or the first packets show; and a notice, or ''."""
    if named is not None:
        return _spelled(named), ""
    packets = np.frombuffer(b"".join(itertools.islice(payloads, _SAMPLED)), _PACKET)
    if not len(packets):
        return next(iter(MODELS)), ""
    banks = max(sum(int.from_bytes(b, "little") in packets["blocks"]["bank"] for b in BANKS), 1)
    alike = [key for key, model in MODELS.items() if model.banks == (4 if banks > 2 else banks)]
    measured = _block_seconds(packets)
    timed = [key for key in alike if abs(measured / (MODELS[key].block_seconds or 1) - 1) < 0.05]
    product = int(np.bincount(packets["product"]).argmax())
    claimed = [key for key in timed or alike if MODELS[key].product == product]
    if claimed and product != MODELS["VLP32A"].product:  # which two unlike models share
        return claimed[0], ""
    if banks > 1:
        return alike[0], ""
    if claimed or not timed:
        raise InputError(
            name,
            "has Velodyne packets that do not show their model; name it with --sensor-model: "
            + ", ".join(claimed or alike),
        )
    return timed[0], (
        f"{name}: read as a {timed[0]}, whose timing the packets have, though their product byte "
        f"says {named_by(product) or 'nothing'}; --sensor-model overrides this"
    )


def named_by(product: int) -> str | None:
    """The model that a product byte stands for."""
    return next((key for key, model in MODELS.items() if model.product == product), None)


def has_product_byte(payload: bytes) -> bool:
    """Whether a packet ends in a return mode and a model; old firmware has status bytes there."""
    return payload[-2] in (_STRONGEST, _LAST, _DUAL) and named_by(payload[-1]) is not None


def relabelled(payload: bytes, model: str) -> bytes:
    """The packet with the last two bytes of `model`, since the decoder refuses any others."""
    product, banks, _ = MODELS[model]
    if product is None:
        return payload
    mode = payload[-2]
    if mode not in (_STRONGEST, _LAST, _DUAL) and banks == 1:
        mode = _DUAL if payload[2:4] == payload[102:104] else _STRONGEST
    return payload[:-2] + bytes((mode, product))


def _spelled(named: str) -> str:
    def plain(word: str) -> str:
        return re.sub(r"[\W_]", "", word).lower()

    for key in MODELS:
        if plain(key) == plain(named):
            return key
    raise InputError("--sensor-model", f"must be one of {', '.join(MODELS)}, not {named!r}")


def _block_seconds(packets: np.ndarray) -> float:
    """A block's azimuth step over the rate of turn, which lost packets do not change; or NaN."""
    azimuths = packets["blocks"]["azimuth"].astype(int)
    is_dual = np.mean(azimuths[:, ::2] == azimuths[:, 1::2]) > 0.9
    step = (azimuths[:-1, -1] - azimuths[:-1, 0]) % 36000 / (5 if is_dual else 11)
    turned = np.diff(azimuths[:, 0]) % 36000
    seconds = np.diff(packets["microseconds"].astype(float)) * 1e-6
    usable = (turned > 0) & (seconds > 0)
    return float(np.median((step * seconds)[usable] / turned[usable])) if usable.any() else np.nan
