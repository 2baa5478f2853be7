"""The instruments of a bench, collected so that they can be created before they are attached to it."""

from dataclasses import dataclass

from aodlab.hardware.cameras import Camera
from aodlab.hardware.meters import PowerMeter
from aodlab.simulation.instruments import SimulatedPhotodiode


@dataclass(frozen=True)
class Instruments:
    """A bench's detectors, and the optical constants that go with them. `Bench` describes each field."""

    power_meter: PowerMeter | None
    camera: Camera | None
    photodiode: SimulatedPhotodiode | None
    reference_power: float | None
    settle: float
    scan: float | None
    transit: float | None
