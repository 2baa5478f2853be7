"""A power meter, a camera and a photodiode that look at the simulated light."""

import math

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, Samples
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.optics import Optics
from aodlab.simulation.sensor import BATCH, Sensor

Range = tuple[float, float]
_MAX_EXPOSURE = 20e-3


class SimulatedMeter:
    """A thermopile, with noise, an offset, lag and drift. Its time is the bench's, so waiting for it is free."""

    aperture: Range | None = None  # the x frequencies (Hz) whose light reaches it; None for all

    def __init__(self, optics: Optics, card: SimulatedCard, random: np.random.Generator) -> None:
        self._optics, self._card, self._random = optics, card, random
        self._phases = random.uniform(0, 2 * np.pi, 2)
        self._heat, self._since, self._epoch = 0.0, card.now(), card.now()

    def _efficiency(self) -> float:
        """What truly arrives, as a share of the input."""
        optics = self._optics
        samples = self._card.output(4 * optics.window)
        low, high = self.aperture or (0.0, math.inf)
        tones = [_single_tone(column, optics.rate) for column in samples.T]
        if None not in tones:
            frequency, power = np.array(tones).T
            return float(optics.single_tones(frequency, power)) if low <= frequency[0] <= high else 0.0
        starts = optics.frames(len(samples))
        weight = np.interp(np.linspace(0, 1, optics.window), np.linspace(0, 1, optics.points), np.abs(optics.beam) ** 2)
        squares = samples.astype(float) ** 2
        lit = np.array([weight @ squares[start : start + optics.window] for start in starts])
        if (np.ptp(lit, axis=0) <= 1e-3 * lit.max(axis=0)).all():  # no slow beats, so one frame tells all
            starts = starts[:1]
        x, y = optics.light(samples, starts)
        passed = (optics.frequency >= low) & (optics.frequency <= high)
        return float((x[..., passed].sum(axis=-1) * y.sum(axis=-1)).sum()) / len(starts)

    def wait(self, seconds: float) -> None:
        """Let the bench's time pass with the present light on the sensor."""
        self._card.sleep(seconds)
        self._warm()

    def _warm(self) -> None:
        physics, now = self._optics.physics, self._card.now()
        memory = math.exp(-(now - self._since) / physics.meter_lag) if physics.meter_lag else 0.0
        arriving = physics.reference_power * self._efficiency()
        self._heat, self._since = arriving + (self._heat - arriving) * memory, now

    def read(self) -> float:
        """Watts."""
        p = self._optics.physics
        self._card.skip(p.meter_interval)
        self._warm()
        gain, offset = p.meter_drift * np.sin(
            2 * np.pi * (self._since - self._epoch) / np.array([5000, 3100]) + self._phases
        )
        watts = self._heat * (1 + gain) + p.meter_offset + offset * p.reference_power
        return float(watts + self._random.normal(0, math.hypot(p.meter_noise * self._heat, p.meter_floor)))

    def __repr__(self) -> str:
        return "<simulated power meter>"


class SimulatedCamera:
    """A sensor in the focal plane. Columns run along x and rows along y, both towards higher frequency."""

    exposure = 5e-6  # seconds
    binning = 1
    full_scale: float | None = None  # watts at which a pixel saturates; None follows the brightest

    def __init__(self, optics: Optics, card: SimulatedCard, random: np.random.Generator) -> None:
        self._optics, self._card, self._random = optics, card, random
        self.sensor = Sensor(optics)

    def _develop(self, samples: Samples, binning: int) -> NDArray[np.float32]:
        image, p = self.sensor.image(samples, binning, self._optics.frames(len(samples))), self._optics.physics
        top = positive("full_scale", self.full_scale or max(1.25 * float(image.max()), 1e-9 * p.reference_power))
        if p.full_well:
            electron = np.float32(top / p.full_well)
            noise = np.sqrt(image * electron + (p.read_noise * electron) ** 2)
            noise *= self._random.standard_normal(image.shape, np.float32)
            image += noise
        return np.minimum(image, np.float32(top), out=image)

    def snap(self) -> NDArray[np.float32]:
        """Watts on each pixel, averaged over the exposure."""
        seconds = number("The exposure", self.exposure, 0, _MAX_EXPOSURE, " s")
        samples = self._card.output(self._optics.window + round(seconds * self._optics.rate))
        return self._develop(samples, integer("binning", self.binning, 1, 64))

    def __repr__(self) -> str:
        return f"<simulated camera: {len(self.sensor.edges(self.binning)) - 1} pixels square>"


class SimulatedPhotodiode:
    """A fast detector for all the first-order light."""

    def __init__(self, optics: Optics) -> None:
        self._optics = optics
        self.window = optics.window  # samples that the beam sees at once

    def trace(self, samples: Samples, points: int = 200) -> tuple[Floats, Floats]:
        """Seconds and watts as these samples pass, after silence. At time 0 the first one reaches the beam's centre."""
        optics = self._optics
        if np.ndim(samples) != 2 or np.shape(samples)[1] != optics.axes or len(samples) < optics.window:
            raise AodlabError(
                f"A trace needs the shape (samples, {optics.axes}), with at least {optics.window:,} samples."
            )
        padded = np.concatenate([np.zeros((optics.window, optics.axes), np.int16), samples])
        starts = np.rint(np.linspace(0, len(samples), integer("points", points, 2, 10_000))).astype(np.int64)
        parts = (optics.light(padded, starts[k : k + BATCH]) for k in range(0, len(starts), BATCH))
        light = np.concatenate([(x.sum(axis=-1) * y.sum(axis=-1)).sum(axis=0) for x, y in parts])
        return (starts - optics.window / 2) / optics.rate, optics.physics.reference_power * light

    def __repr__(self) -> str:
        return "<simulated photodiode>"


def _single_tone(column: Samples, rate: float) -> tuple[float, float] | None:
    """The frequency and power fraction, if s[k−1] + s[k+1] = 2 cos ω s[k] holds to within the rounding."""
    s = column.astype(float)
    middle, sides = s[1:-1], s[:-2] + s[2:]
    energy = np.einsum("i,i", middle, middle)
    if energy == 0:
        return rate / 4, 0.0
    twice_cos = np.einsum("i,i", middle, sides) / energy
    sides -= twice_cos * middle
    if np.einsum("i,i", sides, sides) > 4 * len(s) + 1e-7 * energy or abs(twice_cos) >= 2:
        return None
    amplitude_squared = (energy - np.einsum("i,i", s[:-2], s[2:])) / len(middle) / (1 - twice_cos**2 / 4)
    return math.acos(twice_cos / 2) * rate / (2 * np.pi), max(0.0, amplitude_squared) / 32767**2
