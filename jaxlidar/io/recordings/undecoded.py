"""Raw packets that jaxlidar knows but does not decode, and the way to convert them."""

import re

from jaxlidar.errors import InputError

# Maker -> its packets in words, its driver, its ROS message types, and how a UDP payload starts.
_MAKERS = {
    "Hesai": (
        "of a Hesai other than the XT32",
        "Nebula or HesaiLidar_ROS_2.0",
        r"(?i)pandar|hesai",
        rb"\xee\xff[\x01-\x07][\x00-\x09].{500}|\xff\xee.{122}\xff\xee.{1000}",
    ),
    "RoboSense": (
        "of a RoboSense",
        "rslidar_sdk",
        r"(?i)rslidar|robosense",
        rb"\x55\xaa(\x05\x0a\x5a\xa5|\x05\x5a|\x5a\xa5).{500}",
    ),
}


def maker_of_type(kind: str) -> str | None:
    """Whose raw packets a ROS message type holds."""
    return next((maker for maker, about in _MAKERS.items() if re.search(about[2], kind)), None)


def maker_of_packet(payload: bytes) -> str | None:
    """Whose packet a UDP payload is."""
    found = (maker for maker, about in _MAKERS.items() if re.match(about[3], payload, re.DOTALL))
    return next(found, None)


def refusal(name: str, maker: str) -> InputError:
    """The error for a file that has only such packets."""
    what, driver, _, _ = _MAKERS[maker]
    return InputError(
        name,
        f"holds raw packets {what}, which jaxlidar does not decode; "
        f"replay it through {driver}, and record the PointCloud2 topic to a bag",
    )
