"""The physical parameters of the simulated bench."""

import math
from dataclasses import dataclass, fields
from typing import Any

from aodlab.base.arguments import integer, number, suggestion
from aodlab.base.errors import AodlabError

PAPER_BAND = (80e6, 122e6)

# The parameters that may be negative.
_SIGNED = {"coupling", "band_mismatch", "meter_offset", "ripple_phase"}
# The parameters that must stay within a factor of _SCALE_RANGE of their defaults.
_SCALES = {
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
_SCALE_RANGE = 20
_MIN_SIGNED_VALUE = -100.0
_MAX_VALUE = 1e9
# These limits take precedence over the general ones.
_LOWER_LIMITS = {"reference_power": 1e-9}
_UPPER_LIMITS = {"transmission": 1.0, "ripple": 0.5, "headroom": _MAX_VALUE, "lattice_efficiency": 1.0}
# These parameters may lie anywhere from minus to plus their limit.
_SYMMETRIC_LIMITS = {
    "camera_rotation": 2 * math.pi,
    "camera_shear": 0.2,
    "camera_distortion": 0.1,
    "lattice_offset_x": _MAX_VALUE,
    "lattice_offset_y": _MAX_VALUE,
    "lattice_rotation": math.pi,
}
_COUNTS = {"lattice_columns", "lattice_rows"}
_MAX_COUNT = 256
# A misspelt keyword may also have been meant as one of these arguments of Bench.simulated.
_BENCH_KEYWORDS = ["sample_rate", "band", "clock", "block_samples", "blocks", "seed", "axes", "power_limit"]


@dataclass(frozen=True)
class Physics:
    """The physical parameters of the simulated bench. Each is a keyword of `Bench.simulated`.

    The defaults describe the paper's bench. In any other band, the response of the AODs is stretched to fit.

    Parameters
    ----------
    reference_power : float
        The optical power that enters the AODs, in watts.
    wavelength : float
        The light's wavelength, in metres.
    beam_waist : float
        The beam's 1/e² radius in the AODs, in metres.
    focal_length : float
        The focal length of the lens after the AODs, in metres.
    scan : float
        How far a spot moves in the focal plane as its frequency changes, in metres per Hz.
    spot_waist : float
        A spot's 1/e² radius on the camera, in metres. Spots are never smaller than the diffraction limit.
    ripple : float
        The amplitude of the main ripple in the amplifier's voltage gain across the band, relative to the gain.
    ripple_phase : float
        The phase of that ripple, in radians.
    headroom : float
        The amplitude at which the amplifier saturates, in units of the card's full scale.
    transmission : float
        The fraction of the light that each AOD transmits.
    saturation_power : float
        The power fraction that saturates an AOD in the middle of the band.
    band_mismatch : float
        The phase mismatch Δk L / 2 at the dip in the middle of the band, in radians.
    coupling : float
        The phase mismatch Δk L / 2 of the x AOD for each unit of u v, in radians. Here u and v are the distances of the
        x and y tones from ``xi_x`` and ``xi_y``, in widths of the band.
    xi_x, xi_y : float
        The positions in the band, from 0 to 1, at which the two axes do not affect each other.
    walk_off : float
        The distance by which the zeroth and the first order separate within the crystal, given as the time in seconds
        that sound needs to cover it.
    meter_noise : float
        The power meter's rms noise, as a fraction of the reading.
    meter_floor : float
        The meter's rms noise in the dark, in watts.
    meter_offset : float
        The meter's offset, in watts.
    meter_lag : float
        The meter's time constant, in seconds.
    meter_interval : float
        The time that each reading takes, in seconds.
    meter_drift : float
        The amplitude of a slow drift with a period of about an hour. The meter's gain drifts by this fraction, and its
        offset by this fraction of ``reference_power``.
    pixel : float
        The pitch of the camera's pixels, in metres.
    full_well : float
        The number of electrons in a saturated pixel, which sets the shot noise. Zero switches all camera noise off.
    read_noise : float
        The camera's rms read noise, in electrons.
    camera_rotation : float
        The angle from the x axis to the camera's rows, towards the y axis, in radians.
    camera_shear : float
        How far the camera's columns lean towards its rows, as the tangent of that angle.
    camera_distortion : float
        The barrel distortion. The middle of the sensor's edge sees a point that is further from the centre by this
        fraction. A negative value gives pincushion distortion.
    lattice_columns, lattice_rows : int
        The number of static traps along x and along y. With no columns, the default, there are no static traps. With
        no rows, there are as many as there are columns, or one for a single AOD.
    lattice_spacing : float
        The distance between neighbouring static traps, in Hz.
    lattice_offset_x, lattice_offset_y : float
        The distance of the static array's centre from the middle of the band, in Hz.
    lattice_rotation : float
        The angle from the x axis to the static array's rows, towards the y axis, in radians.
    lattice_efficiency : float
        The light that the camera receives from each static trap, as a fraction of ``reference_power``.
    """

    reference_power: float = 0.75
    wavelength: float = 800e-9
    beam_waist: float = 1.7e-3
    focal_length: float = 63.5e-3
    scan: float = 3.16e-3 / 42e6
    spot_waist: float = 11e-6

    ripple: float = 0.02
    ripple_phase: float = 0.0
    headroom: float = 4.0

    transmission: float = 0.962
    saturation_power: float = 0.83
    band_mismatch: float = 0.21
    coupling: float = 2.25
    xi_x: float = (108.02 - 80) / 42
    xi_y: float = (102.20 - 80) / 42
    walk_off: float = 0.4e-6

    meter_noise: float = 0.003
    meter_floor: float = 3e-4
    meter_offset: float = 1e-3
    meter_lag: float = 0.1
    meter_interval: float = 1.0
    meter_drift: float = 0.002

    pixel: float = 1.45e-6
    full_well: float = 20_000.0
    read_noise: float = 3.0
    camera_rotation: float = 0.0
    camera_shear: float = 0.0
    camera_distortion: float = 0.0

    lattice_columns: int = 0
    lattice_rows: int = 0
    lattice_spacing: float = 1.5e6
    lattice_offset_x: float = 0.0
    lattice_offset_y: float = 0.0
    lattice_rotation: float = 0.0
    lattice_efficiency: float = 2e-4

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Physics":
        """Check the names and values that a user gave, and use the defaults for all other parameters."""
        known = [field.name for field in fields(cls)]
        checked: dict[str, Any] = {}
        for name, value in keywords.items():
            if name not in known:
                hint = suggestion(name, known + _BENCH_KEYWORDS)
                raise AodlabError(f"The simulated bench has no parameter {name!r}. {hint}")
            if name in _COUNTS:
                checked[name] = integer(name, value, 0, _MAX_COUNT)
            else:
                low, high = _allowed_range(name, default=getattr(cls, name))
                checked[name] = number(name, value, low, high)
        return cls(**checked)

    @property
    def transit(self) -> float:
        """The time in which sound crosses the beam's waist, in seconds.

        The speed of sound is ``wavelength * focal_length / scan``.
        """
        return self.beam_waist * self.scan / (self.wavelength * self.focal_length)


def _allowed_range(name: str, default: float) -> tuple[float, float]:
    if name in _SYMMETRIC_LIMITS:
        return -_SYMMETRIC_LIMITS[name], _SYMMETRIC_LIMITS[name]
    if name in _SCALES:
        low = default / _SCALE_RANGE
        high = default * _SCALE_RANGE
    else:
        low = _MIN_SIGNED_VALUE if name in _SIGNED else 0.0
        high = _MAX_VALUE
    return _LOWER_LIMITS.get(name, low), _UPPER_LIMITS.get(name, high)
