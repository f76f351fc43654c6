"""Settings of the simulator."""

import dataclasses

from jaxlidar.settings.fields import Checked, setting

SCENES = ("office", "corridor", "ring_corridor", "room", "hangar", "city")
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
    seed: int = setting(0, "seed of the scene's layout and of the noise", least=0, below=2**31)
