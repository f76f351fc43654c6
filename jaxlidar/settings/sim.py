"""Settings of the simulator."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting

SCENES = ("office", "corridor", "ring_corridor", "room", "hangar", "city", "stairwell", "tunnel")
SENSORS = ("vlp16", "os0_32", "os0_64", "os0_128", "hdl64", "mid70", "mid40")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SimulationSettings(Checked):
    """For `sim.simulate`."""

    sensor: str = setting("vlp16", "the LiDAR", choices=SENSORS)
    scans: int | None = setting(None, "how many scans (default: the whole route)", least=1)
    step: float | None = setting(
        None, "metres from one scan to the next (default: the scene's own)", least=0
    )
    noise: float = setting(0.01, "standard deviation of a range, in metres", least=0)
    dropout: float = setting(0.0, "share of the returns that are lost", least=0, below=1)
    bias: float = setting(
        0.0, "error of a range at 80 degrees of incidence, in metres; it grows as angle^4"
    )
    sweep_seconds: float = setting(
        0.1, "how long a scan takes; for Livox, also how many points it has", least=0.01, most=5
    )
    sweep_motion: bool = setting(False, "move the sensor during each sweep")
    motion: str | None = setting(
        None,
        "how the sensor is carried, also during each sweep (default: level along the route)",
        choices=("steady", "walk", "swing", "carry", "surge"),
    )
    max_range: float | None = setting(None, "in metres (default: the sensor's own)", above=0)
    imu: bool = setting(False, "add a 200 Hz consumer IMU; the motion is then steady unless given")
    imu_mount: str = setting(
        "upside_down",
        "upside down, turned 90 degrees and 5 cm away; or the LiDAR's own frame",
        choices=("upside_down", "aligned"),
    )
    imu_time_offset: float = setting(0.0, "seconds to add to the IMU's times to get the scans'")
    roughness: float = setting(
        0.0, "RMS height of the surfaces' bumps, in metres", least=0, most=0.1
    )
    divergence_deg: float = setting(
        0.0, "full angle of a beam, which mixes returns at edges", least=0, most=5
    )
    foliage: int = setting(
        0, "bushes along the route; with any, beams also get into the trees", least=0, most=10_000
    )
    people: int = setting(0, "people who walk along the route", least=0, most=1000)
    vehicles: int = setting(
        0, "vehicles that drive along it, in hangar or city", least=0, most=1000
    )
    intensity: bool = setting(False, "give the returns an intensity")
    seed: int = setting(0, "seed of the scene's layout and of the noise", least=0, below=2**31)
