"""Settings of reading files."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadSettings(Checked):
    """For `read` and `read_sequence`."""

    topic: str | None = setting(
        None, "which topic or sensor, in a recording that has several", metavar="NAME"
    )
    metadata: str | None = setting(
        None,
        "a capture's calibration: Ouster .json (default: beside it), Velodyne .yaml or XT32 .csv",
        metavar="FILE",
    )
    columns: str | None = setting(
        None, "names for a text table's columns, such as id,y,x,z", metavar="NAMES"
    )
    bin_columns: int | None = setting(
        None, "floats for each point of a .bin file (default: 4 or 5)", least=3, most=64
    )
    bin_type: str = setting(
        "auto", "the numbers in a .bin file", choices=("auto", "float32", "float64", "nclt")
    )
    unit: str = setting(
        "auto",
        "of the coordinates (default: what the file says, or else metres)",
        choices=("auto", "m", "cm", "mm", "ft", "us-ft"),
    )
    viewpoint: str = setting(
        "auto",
        "whether a PCD's VIEWPOINT pose has been applied to its points (default: from the points)",
        choices=("auto", "applied", "unapplied"),
    )
    sensor_model: str | None = setting(
        None, "of raw Velodyne packets, such as VLP16 (default: from the packets)", metavar="NAME"
    )
    times: str | None = setting(
        None, "a time for each scan, one a line (default: a times.txt by the scans)", metavar="FILE"
    )
    scan_seconds: float = setting(
        0.1, "length of the scans that are cut from a Livox .lvx or CSV", least=0.001, most=1e6
    )
    skip_damaged: bool = setting(
        False, "take a scan that cannot be read as empty, and go on; it keeps its pose row"
    )
    max_points: int = setting(500_000_000, "refuse a cloud with more points", least=1)
    max_header_bytes: int = setting(1 << 24, "refuse a longer header or line of text", least=256)
