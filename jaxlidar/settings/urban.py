"""Settings of urban registration."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class UrbanSettings(Checked):
    """For `register_urban`. Those marked "published" serve only the paper's methods."""

    method: str = setting(
        "auto", "ours, or one of the paper's", choices=("auto", "icp2d", "empc", "icp3d")
    )
    guess_error: float = setting(
        3.0, "how far an initial pose may be off, in metres", above=0, most=20
    )
    guess_error_deg: float = setting(4.0, "and in heading", above=0, most=30)
    max_tilt_deg: float = setting(20.0, "most that a cloud's z is from up", above=0, most=45)
    max_cells: int = setting(
        100_000_000,
        "refuse a larger grid or image; a survey has a cell for each square metre of its bounds",
        least=1,
    )
    voxel_size: float = setting(
        1 / 3, "published: of the downsampling, in metres", least=0.05, most=5
    )
    neighbours: int = setting(30, "published: points in a neighbourhood", least=3, most=200)
    max_variation: float = setting(0.05, "published: surface variation of a wall", above=0)
    egi_pixel_deg: float = setting(
        0.5, "published: pixel of the Extended Gaussian Image", least=0.1, most=5
    )
    egi_maxima: int = setting(10, "published: its maxima that are paired", least=2, most=30)
    pixel_size: float = setting(1 / 3, "published: of the edge map, in metres", least=0.05, most=5)
    min_edge_length: float = setting(
        2.0, "published: shorter edges are dropped, in metres", least=0
    )
    max_distance: float = setting(
        2.5, "published: icp2d's gate after its first step, in metres", above=0
    )
