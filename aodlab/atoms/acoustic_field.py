"""The sound in the AODs, as the complex amplitude of the light that each part of it diffracts.

The amplitude is computed from the card's samples. The calibration's stored tables serve as a description of the AODs,
but no code is shared with the control model: this module goes forwards, from rf to light, by itself.
"""

import math

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aodlab.atoms.cloud import FILTER_CUTOFF, IntegrationGrid
from aodlab.atoms.scales import TrapParameters, frequency_per_waist
from aodlab.base.types import FULL_SCALE, Floats, Samples
from aodlab.engine.offline_render import SampleReader

SingleComplex = NDArray[np.complex64]

_SETTLING_TIME = 5.0  # transit times that are computed beyond each end, in which the filters settle
_PASS_BAND = 0.75 * FILTER_CUTOFF  # waists from a path, at which the filter's gain is 1/e
_FILTER_ORDER = 8  # of the super-Gaussian pass band


class AcousticField:
    """Converts samples to the diffracted amplitude near the atoms' paths.

    Positions are in waists from the centre of the band. `tables` is the calibration's Dataset, or None for ideal AODs.
    `max_depth` is the deepest potential that can occur, in trap depths.
    """

    def __init__(
        self,
        trap: TrapParameters,
        band: tuple[float, float],
        sample_rate: float,
        tables: xr.Dataset | None,
        max_depth: float,
    ) -> None:
        self._trap = trap
        self.sample_rate = sample_rate
        self._tables = {} if tables is None else {str(name): tables[name].values for name in tables.variables}
        self._hz_per_waist = frequency_per_waist(trap)
        self._band_centre = sum(band) / 2
        self.grid = IntegrationGrid.for_trap(trap, max_depth, 1 / sample_rate)
        self._samples_per_step = round(self.grid.step * sample_rate)
        bandwidth = band[1] - band[0] + 2 * FILTER_CUTOFF * self._hz_per_waist
        self._points_per_step = math.ceil(bandwidth * self.grid.step)  # of the baseband signal
        self._settling_steps = math.ceil(_SETTLING_TIME * trap.transit / self.grid.step)
        # The simulation reads this many samples from before the start of a sequence.
        self.lead_samples = (2 * self.grid.margin + self._settling_steps + 1) * self._samples_per_step

    def to_position(self, frequency: Floats) -> Floats:
        return (frequency - self._band_centre) / self._hz_per_waist

    def to_frequency(self, position: Floats) -> Floats:
        return position * self._hz_per_waist + self._band_centre

    def coupling_factor(self, axis: int, positions: Floats) -> Floats:
        """Return one axis's part of the coupling: ξ0 ux² for x, and uy² for y.

        The coupling factor is Ξ = (1 − ξ0 ux² uy²)², where ux and uy are the distances from ξx and ξy divided by the
        band's width.
        """
        if "xi0" not in self._tables:
            return np.zeros_like(positions)
        xi = self._tables["xi_x" if axis == 0 else "xi_y"]
        distance = (self.to_frequency(positions) - xi) / np.ptp(self._tables["frequency"])
        strength = self._tables["xi0"] if axis == 0 else 1
        return np.asarray(distance**2 * strength)

    def amplitudes_near(self, read_samples: SampleReader, first_step: int, paths: list[Floats]) -> list[SingleComplex]:
        """Return, for each axis, the amplitude near each of its paths [path, step], which start at `first_step`.

        The amplitudes extend beyond both ends of the paths by the grid's margin. They are scaled so that a spot with
        the trap's efficiency has the intensity 1.
        """
        from scipy import fft

        steps_before = self.grid.margin + self._settling_steps
        path_steps = paths[0].shape[1]
        kept_steps = path_steps + 2 * self.grid.margin
        total_steps = fft.next_fast_len(kept_steps + 2 * self._settling_steps, real=True)
        steps_after = total_steps - steps_before - path_steps
        start = first_step - steps_before
        samples = read_samples(start * self._samples_per_step, total_steps * self._samples_per_step)
        amplitudes = []
        for axis, axis_paths in enumerate(paths):
            baseband = self._to_baseband(axis, samples[:, axis], start * self.grid.step, total_steps)
            padded_paths = np.pad(axis_paths, ((0, 0), (steps_before, steps_after)), mode="edge")
            filtered = np.array([self._filter_along(baseband, path) for path in padded_paths])
            amplitudes.append(filtered[:, self._settling_steps : self._settling_steps + kept_steps])
        amplitudes[0] /= math.sqrt(self._trap.efficiency)
        return amplitudes

    def _to_baseband(self, axis: int, samples: Samples, start_time: float, steps: int) -> SingleComplex:
        """Return the diffracted amplitude, mixed down by the band's centre frequency, at several points in each step.

        The amplitude of a single tone is the square root of its efficiency.
        """
        from scipy import fft

        points = steps * self._points_per_step
        duration = steps * self.grid.step
        signal = samples.astype(np.float32)
        # The FFT treats the signal as periodic, so both ends are tapered to zero.
        taper_length = self._settling_steps * self._samples_per_step // 3
        taper = np.sin(np.linspace(0, np.pi / 2, taper_length, dtype=np.float32)) ** 2
        signal[:taper_length] *= taper
        signal[-taper_length:] *= taper[::-1]

        full_spectrum = fft.rfft(signal)
        bins = round(self._band_centre * duration) + _signed_bins(points)
        is_valid = (bins > 0) & (bins < len(full_spectrum))
        spectrum = np.where(is_valid, full_spectrum.take(bins, mode="clip"), 0)
        spectrum *= np.float32(2 * points / len(signal) / FULL_SCALE)
        amplitude = self._diffract(axis, spectrum, bins / duration, steps)

        # The central bin is not exactly at the band's centre, and the mixer's phase is zero at time 0.
        frequency_offset = bins[0] / duration - self._band_centre
        start_cycles = self._band_centre * start_time % 1
        return np.asarray(amplitude * _phasor(frequency_offset * duration * np.arange(points) / points - start_cycles))

    def _diffract(self, axis: int, spectrum: SingleComplex, frequency: Floats, steps: int) -> SingleComplex:
        """Return the amplitude that an AOD diffracts as a function of time, from the spectrum of its rf.

        A single tone with the power fraction P has the efficiency α sin²(π/2 √(P / β)).
        """
        from scipy import fft, ndimage

        name = "xy"[axis]
        if f"alpha_{name}" not in self._tables:
            return np.asarray(fft.ifft(spectrum))
        alpha = np.interp(frequency, self._tables["frequency"], self._tables[f"alpha_{name}"])
        beta = np.interp(frequency, self._tables["frequency"], self._tables[f"beta_{name}"])
        spectrum = spectrum * (beta**-0.5).astype(np.float32)

        # The tones saturate the crystal together. The drive is their sum of P / β, averaged over the beam.
        drive = (np.abs(fft.ifft(spectrum)) ** 2).reshape(steps, -1).mean(axis=1, dtype=float)
        drive = ndimage.gaussian_filter1d(drive, self._trap.transit / 2 / self.grid.step)
        gain = np.pi / 2 * np.sinc(np.sqrt(drive) / 2)  # sin(π/2 √drive) / √drive
        step_centres = (np.arange(steps) + 0.5) * self._points_per_step - 0.5
        gain = np.interp(np.arange(len(spectrum)), step_centres, gain)
        return np.asarray(fft.ifft(spectrum * (alpha**0.5).astype(np.float32)) * gain.astype(np.float32))

    def _filter_along(self, baseband: SingleComplex, path: Floats) -> SingleComplex:
        """Return the part of the amplitude whose frequency is near a path, at one point in each step.

        The amplitude is mixed down by the path's own frequency, low-pass filtered, decimated and mixed up again.
        """
        from scipy import fft

        steps = len(path)
        # The path's phase is the integral of its frequency, by the trapezoidal rule. It is linear within each step.
        cycles = (np.cumsum(path) - path / 2) * self._hz_per_waist * self.grid.step
        cycles_per_step = np.diff(cycles, append=2 * cycles[-1] - cycles[-2])
        fractions = np.arange(self._points_per_step) / self._points_per_step
        cycles_at_points = (cycles[:, None] + cycles_per_step[:, None] * fractions).ravel()

        bins = _signed_bins(steps)
        pass_band_bins = steps * self.grid.step * self._hz_per_waist * _PASS_BAND
        response = np.exp(-((bins / pass_band_bins) ** _FILTER_ORDER))
        spectrum = fft.fft(baseband * _phasor(-cycles_at_points))
        envelope = fft.ifft(spectrum[bins] * response) / self._points_per_step
        return np.asarray(envelope * np.exp(2j * np.pi * cycles), np.complex64)


def _signed_bins(count: int) -> NDArray[np.int_]:
    """Return the bin numbers of an FFT in its own order: 0, 1, 2, …, −2, −1."""
    return np.asarray(np.rint(np.fft.fftfreq(count, 1 / count)), int)


def _phasor(cycles: Floats) -> SingleComplex:
    """Return exp(2πi cycles) in single precision. Whole cycles are removed first, so that the phase stays accurate."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    phasor = np.empty(len(angle), np.complex64)
    phasor.real = np.cos(angle)
    phasor.imag = np.sin(angle)
    return phasor
