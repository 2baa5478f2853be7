"""The parameters of the simulated bench."""

from dataclasses import dataclass, fields
from typing import Any

from aodlab.base.arguments import number, suggestion
from aodlab.base.errors import AodlabError

PAPER_BAND = (80e6, 122e6)
_SIGNED = {"coupling", "band_mismatch", "meter_offset", "ripple_phase"}
_POSITIVE = {
    "reference_power",
    "wavelength",
    "beam_waist",
    "focal_length",
    "scan",
    "spot_waist",
    "pixel",
    "saturation_power",
    "transmission",
    "headroom",
}


@dataclass(frozen=True)
class Physics:
    """SI units. The defaults are the paper's bench; the AODs' response stretches to fit any other band."""

    reference_power: float = 0.75  # W of light before the AODs
    wavelength: float = 800e-9
    beam_waist: float = 1.7e-3
    focal_length: float = 63.5e-3
    scan: float = 3.16e-3 / 42e6  # metres in the focal plane for each Hz
    spot_waist: float = 11e-6

    ripple: float = 0.02  # of the amplifier's voltage gain
    ripple_phase: float = 0.0  # radians
    headroom: float = 4.0  # the amplitude, in full scales, at which the amplifier saturates

    transmission: float = 0.962  # of each AOD
    saturation_power: float = 0.83  # the power fraction that saturates an AOD in mid band
    band_mismatch: float = 0.21  # Δk L / 2 at the central dip
    coupling: float = 2.25  # Δk L / 2 for each unit of u v
    xi_x: float = (108.02 - 80) / 42  # where in the band, from 0 to 1, the axes do not disturb each other
    xi_y: float = (102.20 - 80) / 42
    walk_off: float = 0.4e-6  # seconds of sound that the two beams part by within the crystal

    meter_noise: float = 0.003  # of the reading
    meter_floor: float = 3e-4  # W rms
    meter_offset: float = 1e-3  # W
    meter_lag: float = 0.1  # s
    meter_interval: float = 1.0  # s for each reading
    meter_drift: float = 0.002  # of the gain, and of the reference power in the offset, over about an hour

    pixel: float = 1.45e-6
    full_well: float = 20_000.0  # electrons; 0 switches the camera's noise off
    read_noise: float = 3.0  # electrons

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Physics":
        known = [field.name for field in fields(cls)]
        checked = {}
        for name, value in values.items():
            if name not in known:
                others = ["sample_rate", "band", "clock", "block_samples", "blocks", "seed", "axes", "power_limit"]
                raise AodlabError(f"The simulated bench has no parameter {name!r}. {suggestion(name, known + others)}")
            default = abs(getattr(cls, name))
            low = -100.0 if name in _SIGNED else default / 20 if name in _POSITIVE else 0.0
            high = {"transmission": 1.0, "ripple": 0.5}.get(
                name, 20 * default if name in _POSITIVE - {"headroom"} else 1e9
            )
            checked[name] = number(name, value, 1e-9 if name == "reference_power" else low, high)
        return cls(**checked)

    @property
    def transit(self) -> float:
        """Seconds that sound takes to cross the beam's waist."""
        return self.beam_waist * self.scan / (self.wavelength * self.focal_length)
