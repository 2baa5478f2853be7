"""A power meter, a camera and a photodiode that measure the simulated light."""

import math
import queue

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import FULL_SCALE, Floats, Samples
from aodlab.simulation.camera_view import CameraView, add_spots, static_trap_frequencies
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.optics import Optics
from aodlab.simulation.sensor import FRAMES_PER_BATCH, Sensor

_WINDOWS_PER_READING = 4
_STEADY_POWER_TOLERANCE = 1e-3  # The rf power counts as steady if it varies by no more than this fraction.
_DRIFT_PERIODS = np.array([5000, 3100])  # The meter's gain and its offset drift with these periods, in seconds.

_MAX_EXPOSURE = 20e-3
_MAX_BINNING = 64
_MAX_WAITING_FRAMES = 100
_AUTO_RANGE_HEADROOM = 1.25
_MIN_AUTO_RANGE = 1e-9  # This fraction of the reference power is the range for a dark image.

_MAX_TRACE_POINTS = 10_000


class SimulatedMeter:
    """A thermopile power meter with noise, an offset, lag and drift. It is a simulated bench's ``power_meter``.

    It runs on the bench's time, so on the virtual clock no real time is spent waiting for it.

    Attributes
    ----------
    aperture : tuple of float or None
        The lowest and the highest x frequency whose light reaches the meter, in Hz. With None, the default, all the
        diffracted light does.
    """

    aperture: tuple[float, float] | None = None

    def __init__(self, optics: Optics, card: SimulatedCard, random: np.random.Generator) -> None:
        self._optics = optics
        self._card = card
        self._random = random
        self._drift_phases = random.uniform(0, 2 * np.pi, 2)
        self._sensed_watts = 0.0  # This follows the incident power with the meter's lag.
        self._start_time = card.now()
        self._update_time = self._start_time

    def read(self) -> float:
        """Measure the diffracted light that passes the aperture.

        Each reading advances the bench's time by ``meter_interval``, without sleeping.

        Returns
        -------
        float
            The optical power in watts, including the meter's noise, offset and drift.
        """
        physics = self._optics.physics
        self._card.skip(physics.meter_interval)
        self._update_sensed_power()
        elapsed = self._update_time - self._start_time
        drift_angles = 2 * np.pi * elapsed / _DRIFT_PERIODS + self._drift_phases
        gain_drift, offset_drift = physics.meter_drift * np.sin(drift_angles)
        watts = self._sensed_watts * (1 + gain_drift) + physics.meter_offset + offset_drift * physics.reference_power
        rms_noise = math.hypot(physics.meter_noise * self._sensed_watts, physics.meter_floor)
        return float(watts + self._random.normal(0, rms_noise))

    def wait(self, seconds: float) -> None:
        """Let the meter settle with the present light on it.

        Parameters
        ----------
        seconds : float
            The bench's time that passes. The call really takes this long only on the wall clock.
        """
        self._card.sleep(seconds)
        self._update_sensed_power()

    def _update_sensed_power(self) -> None:
        """Relax the sensed power towards the present light, as if that had been on since the last update."""
        physics = self._optics.physics
        now = self._card.now()
        decay = math.exp(-(now - self._update_time) / physics.meter_lag) if physics.meter_lag else 0.0
        incident_watts = physics.reference_power * self._true_efficiency()
        self._sensed_watts = incident_watts + (self._sensed_watts - incident_watts) * decay
        self._update_time = now

    def _true_efficiency(self) -> float:
        """Return the fraction of the input light that reaches the meter."""
        optics = self._optics
        samples = self._card.output(_WINDOWS_PER_READING * optics.window)
        low, high = self.aperture or (0.0, math.inf)

        # One tone on each axis has a closed form, which is much faster than the general solution.
        tones = [_detect_single_tone(channel, optics.rate) for channel in samples.T]
        if None not in tones:
            frequency, power = np.array(tones).T
            return float(optics.single_tone_efficiency(frequency, power)) if low <= frequency[0] <= high else 0.0

        starts = optics.frame_starts(len(samples))
        if self._is_rf_power_steady(samples, starts):
            starts = starts[:1]  # Without slow beats, every frame gives the same light.
        x, y = optics.light_factors(samples, starts)
        in_aperture = (optics.far_field_frequency >= low) & (optics.far_field_frequency <= high)
        return float((x[..., in_aperture].sum(axis=-1) * y.sum(axis=-1)).sum()) / len(starts)

    def _is_rf_power_steady(self, samples: Samples, starts: NDArray[np.int64]) -> bool:
        """Return whether the rf power, weighted with the beam's intensity, is the same in all these frames."""
        optics = self._optics
        intensity = np.interp(
            np.linspace(0, 1, optics.window), np.linspace(0, 1, optics.points), np.abs(optics.beam) ** 2
        )
        squares = samples.astype(float) ** 2
        power = np.array([intensity @ squares[start : start + optics.window] for start in starts])
        return bool((np.ptp(power, axis=0) <= _STEADY_POWER_TOLERANCE * power.max(axis=0)).all())

    def __repr__(self) -> str:
        return "<simulated power meter>"


class SimulatedCamera:
    """A camera in the focal plane. It is a simulated bench's ``camera``.

    Attributes
    ----------
    exposure : float
        The exposure time in seconds, from 0 to 20 ms. The default is 5 µs.
    binning : int
        The number of pixels that are merged along each axis, from 1 to 64. The default is 1.
    full_scale : float or None
        The power at which a pixel saturates, in watts. With None, the default, it follows the brightest pixel of each
        image, so that none saturates.
    sensor : Sensor
        The sensor's geometry, and its light without noise.
    static_traps : numpy.ndarray
        The true position of each static trap, as the (x, y) frequencies in Hz that put a tweezer on it. It is indexed
        [y, x, axis], and is empty unless the bench was given ``lattice_columns``. With one AOD, the tweezers' row lies
        at the middle of the band in y.
    """

    exposure = 5e-6
    binning = 1
    full_scale: float | None = None

    def __init__(self, optics: Optics, card: SimulatedCard, random: np.random.Generator) -> None:
        self._optics = optics
        self._card = card
        self._random = random
        self.sensor = Sensor(optics)
        self.static_traps = static_trap_frequencies(optics)
        self._triggered_frames: queue.Queue[NDArray[np.float32]] | None = None

    @property
    def view(self) -> CameraView:
        """The true map between frequencies and pixels, at the present binning."""
        binning = integer("binning", self.binning, 1, _MAX_BINNING)
        return CameraView(self._optics.physics, self.sensor.edges(binning))

    def snap(self) -> NDArray[np.float32]:
        """Take an image of the light that the card's next samples diffract.

        Returns
        -------
        ndarray of float32
            The watts on each pixel, averaged over the exposure, with shot noise and read noise. The image is square
            and indexed [y, x], and both indices rise with frequency unless the camera is turned. It also shows the
            static traps, if there are any.

        Raises
        ------
        AodlabError
            If ``exposure``, ``binning`` or ``full_scale`` is out of range, or the camera is armed.
        """
        if self._triggered_frames is not None:
            raise AodlabError(
                "The camera is armed for triggers, so it cannot snap. Stop the closed loop, or disarm it."
            )
        return self._expose()

    def arm(self) -> None:
        """Discard the frames that are waiting, and from now on keep one frame for each `pulse_trigger`."""
        self._triggered_frames = queue.Queue(_MAX_WAITING_FRAMES)

    def pulse_trigger(self) -> None:
        """Send a pulse to the camera's trigger input, as an experiment does. It is ignored unless the camera is armed.

        Raises
        ------
        AodlabError
            If 100 frames are waiting already, or a setting is out of range.
        """
        frames = self._triggered_frames
        if frames is None:
            return
        try:
            frames.put_nowait(self._expose())
        except queue.Full:
            raise AodlabError(f"{_MAX_WAITING_FRAMES} frames are waiting. Read them with next_frame().") from None

    def next_frame(self, timeout: float) -> NDArray[np.float32] | None:
        """Return the oldest triggered frame that has not been returned yet.

        Parameters
        ----------
        timeout : float
            The longest time to wait for one, in seconds.

        Returns
        -------
        ndarray of float32 or None
            An image like that of `snap`, or None if there was no trigger in time.

        Raises
        ------
        AodlabError
            If the camera is not armed.
        """
        frames = self._triggered_frames
        if frames is None:
            raise AodlabError("The camera is not armed. Call arm() before next_frame().")
        try:
            return frames.get(timeout=number("timeout", timeout, 0, unit=" s"))
        except queue.Empty:
            return None

    def disarm(self) -> None:
        """Stop taking triggered frames."""
        self._triggered_frames = None

    def _expose(self) -> NDArray[np.float32]:
        physics = self._optics.physics
        exposure = number("The exposure", self.exposure, 0, _MAX_EXPOSURE, " s")
        samples = self._card.output(self._optics.window + round(exposure * self._optics.rate))
        binning = integer("binning", self.binning, 1, _MAX_BINNING)
        image = self.sensor.image(samples, binning, self._optics.frame_starts(len(samples)))
        view = self.view
        image = view.distort(image)
        trap_power = physics.lattice_efficiency * physics.reference_power
        trap_sigma = physics.spot_waist / 2 / physics.scan / view.pitch
        add_spots(image, view.position(self.static_traps.reshape(-1, 2)), trap_power, trap_sigma)
        return self._add_noise_and_saturate(image)

    def _add_noise_and_saturate(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        """Turn a noise-free image into the one that the camera reports, in place."""
        physics = self._optics.physics
        auto_range = max(_AUTO_RANGE_HEADROOM * float(image.max()), _MIN_AUTO_RANGE * physics.reference_power)
        full_scale = positive("full_scale", self.full_scale or auto_range)
        if physics.full_well:
            watts_per_electron = np.float32(full_scale / physics.full_well)
            noise = np.sqrt(image * watts_per_electron + (physics.read_noise * watts_per_electron) ** 2)
            noise *= self._random.standard_normal(image.shape, np.float32)
            image += noise
        return np.minimum(image, np.float32(full_scale), out=image)

    def __repr__(self) -> str:
        return f"<simulated camera: {len(self.sensor.edges(self.binning)) - 1} pixels square>"


class SimulatedPhotodiode:
    """A fast, noise-free detector for all the diffracted light. It is a simulated bench's ``photodiode``.

    Attributes
    ----------
    window : int
        The number of samples whose sound fills the AOD's aperture at one instant.
    """

    def __init__(self, optics: Optics) -> None:
        self._optics = optics
        self.window = optics.window

    def trace(self, samples: Samples, points: int = 200) -> tuple[Floats, Floats]:
        """Compute the diffracted light against time, as a waveform that follows silence crosses the beam.

        Parameters
        ----------
        samples : ndarray of int16
            The waveform as `Engine.record` returns it, of shape (samples, axes). It needs at least ``window`` samples.
        points : int
            The number of evenly spaced instants, from 2 to 10,000.

        Returns
        -------
        seconds : ndarray
            The time of each instant. At time 0 the first sample reaches the centre of the beam.
        watts : ndarray
            The optical power at each instant.

        Raises
        ------
        AodlabError
            If the samples have the wrong shape or are too few, or ``points`` is out of range.
        """
        optics = self._optics
        if np.ndim(samples) != 2 or np.shape(samples)[1] != optics.axes or len(samples) < optics.window:
            raise AodlabError(
                f"A trace needs the shape (samples, {optics.axes}), with at least {optics.window:,} samples."
            )
        points = integer("points", points, 2, _MAX_TRACE_POINTS)
        silence = np.zeros((optics.window, optics.axes), np.int16)
        padded = np.concatenate([silence, samples])
        starts = np.rint(np.linspace(0, len(samples), points)).astype(np.int64)
        efficiencies = []
        for first in range(0, points, FRAMES_PER_BATCH):
            x, y = optics.light_factors(padded, starts[first : first + FRAMES_PER_BATCH])
            efficiencies.append((x.sum(axis=-1) * y.sum(axis=-1)).sum(axis=0))
        seconds = (starts - optics.window / 2) / optics.rate
        return seconds, optics.physics.reference_power * np.concatenate(efficiencies)

    def __repr__(self) -> str:
        return "<simulated photodiode>"


def _detect_single_tone(channel: Samples, rate: float) -> tuple[float, float] | None:
    """Return the frequency and power fraction of a channel that holds a single tone, or None if it holds more.

    A tone s[k] = A cos(ω k + φ) obeys s[k−1] + s[k+1] = 2 cos ω · s[k], from which a least-squares fit gives ω.
    Its amplitude follows from s[k]² − s[k−1] s[k+1] = A² sin² ω. Silence counts as a tone with no power.
    """
    signal = channel.astype(float)
    previous = signal[:-2]
    current = signal[1:-1]
    following = signal[2:]
    energy = _dot(current, current)
    if energy == 0:
        return rate / 4, 0.0

    neighbour_sum = previous + following
    cos_omega = _dot(current, neighbour_sum) / energy / 2
    residual = neighbour_sum - 2 * cos_omega * current
    rounding_allowance = 4 * len(signal) + 1e-7 * energy
    if _dot(residual, residual) > rounding_allowance or abs(cos_omega) >= 1:
        return None

    amplitude_squared = (energy - _dot(previous, following)) / len(current) / (1 - cos_omega**2)
    frequency = math.acos(cos_omega) * rate / (2 * np.pi)
    return frequency, max(0.0, amplitude_squared) / FULL_SCALE**2


def _dot(a: Floats, b: Floats) -> float:
    """Return a scalar product. Unlike ``@``, einsum does not hand long vectors to BLAS and its threads."""
    return float(np.einsum("i,i", a, b))
