"""Measures each tone's amplitude and phase, and each spot's light, from the card's samples alone.

The demodulator knows nothing about segments, requests or the engine's rule for phases, so it is an independent check
of them. It shifts a tone to zero frequency and smooths it with a Gaussian, which by default rejects every tone that is
2 MHz or more away. The light then follows from the paper's forward model.
"""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

FULL_SCALE = 32767
DECIMATION = 128  # The demodulator gives one value for this many samples.
DARK_AMPLITUDE = 0.004  # A tone below this fraction of full scale counts as dark.
# No test puts a tone at this frequency, so any signal there is the broad spectrum of a sudden change.
EMPTY_FREQUENCY = 70e6
TRANSIENT_AMPLITUDE = 2e-5
FILTER_RADIUS = 6  # in standard deviations of the Gaussian


class Demodulator:
    """Demodulates samples of shape (samples, channels).

    `smoothing` is the Gaussian's standard deviation in seconds. `time` holds the instants of the results, and
    `interior` marks those that are far enough from both ends for the filter to have settled.
    """

    def __init__(self, samples, rate=700e6, smoothing=0.6e-6):
        instants = len(samples) // DECIMATION
        self.samples = samples[: instants * DECIMATION] / FULL_SCALE
        self.rate = rate
        self.smoothing = smoothing
        self.time = np.arange(instants) * DECIMATION / rate
        self.fft_length = fft.next_fast_len(instants) * DECIMATION
        margin = FILTER_RADIUS * smoothing
        self.interior = (self.time > margin) & (self.time < self.time[-1] - margin)

    @cached_property
    def spectrum(self):
        return fft.rfft(self.samples, self.fft_length, axis=0)

    def tone(self, axis, frequency):
        """Return the complex amplitude of a tone of constant frequency at each instant, in units of full scale."""
        bin_count = self.fft_length // DECIMATION
        center_bin = round(frequency * self.fft_length / self.rate)
        bins = center_bin + np.rint(fft.fftfreq(bin_count) * bin_count).astype(int)
        offset = bins * self.rate / self.fft_length - frequency
        filtered = self.spectrum[bins, axis] * np.exp(-2 * (np.pi * self.smoothing * offset) ** 2)
        baseband = 2 / DECIMATION * fft.ifft(filtered)[: len(self.time)]
        # The tone need not lie exactly on the centre bin, so the rotation that remains is removed.
        return baseband * np.exp(2j * np.pi * offset[0] * self.time)

    def moving_tone(self, axis, turns):
        """Return the complex amplitude of a tone whose expected phase at each sample is `turns`, in cycles."""
        local_oscillator = np.exp(-2j * np.pi * (turns[: len(self.samples)] % 1))
        return 2 * self._low_pass(self.samples[:, axis] * local_oscillator)

    def _low_pass(self, values):
        # Two moving averages before the decimation keep the carrier's harmonics from aliasing.
        averaged = ndimage.uniform_filter1d(ndimage.uniform_filter1d(values, DECIMATION), DECIMATION)
        sigma = self.smoothing * self.rate / DECIMATION
        return ndimage.gaussian_filter1d(averaged[::DECIMATION], sigma, truncate=FILTER_RADIUS)

    @cached_property
    def settled(self):
        """A mask of the instants with no sudden change nearby. Only at those can the tones be told apart."""
        transient = sum(np.abs(self.tone(axis, EMPTY_FREQUENCY)) for axis in range(self.samples.shape[1]))
        return self.interior & ~ndimage.binary_dilation(transient > TRANSIENT_AMPLITUDE, iterations=2)

    def phase_steps(self, amplitude):
        """Return the step in a tone's phase around each instant, in degrees.

        The phase is read at -2h, -h, h and 2h from the instant. A step is the part of the change from -h to h that the
        slopes on either side cannot explain, so steering, which only bends the phase, does not count. The result is
        NaN where the tone is dark or the demodulator has not settled.
        """
        h = round(5 * self.smoothing * self.rate / DECIMATION)
        shifts = [slice(k * h, len(amplitude) - (4 - k) * h) for k in (0, 1, 3, 4)]
        earlier, before, after, later = (amplitude[shift] for shift in shifts)
        slopes = np.angle([before * earlier.conj(), later * after.conj()])  # radians per h
        change = np.angle(after * before.conj())
        explained_change = np.clip(change, 2 * slopes.min(axis=0), 2 * slopes.max(axis=0))
        step = np.abs(change - explained_change)

        readable = (np.abs(amplitude) > DARK_AMPLITUDE) & self.settled
        stays_lit = ndimage.minimum_filter1d(np.abs(amplitude) > DARK_AMPLITUDE / 4, 2 * h + 1)[2 * h : -2 * h]
        valid = np.all([readable[shift] for shift in shifts], axis=0) & stays_lit
        return np.where(valid, np.degrees(step), np.nan)

    def worst_step(self, axis, frequency):
        """Return the largest phase step of a tone of constant frequency, in degrees."""
        steps = self.phase_steps(self.tone(axis, frequency))
        assert np.isfinite(steps).any(), f"there is no tone at {frequency / 1e6:g} MHz"
        return np.nanmax(steps)

    def drive(self, tables, axis):
        """Return s = Σ P / β at each instant, where P is a tone's power fraction and the sum covers the whole axis."""
        beta = interpolate_curve(tables, "beta", axis, fft.rfftfreq(self.fft_length, 1 / self.rate))
        weighted = fft.irfft(self.spectrum[:, axis] / np.sqrt(beta), self.fft_length)[: len(self.samples)]
        return 2 * self._low_pass(weighted**2)

    def efficiency(self, tables, axis, frequency, amplitude, drive):
        """Return one AOD's efficiency for one tone, η = α (P / β) / s · sin²(π/2 √s), where s is the `drive`."""
        alpha = interpolate_curve(tables, "alpha", axis, frequency)
        beta = interpolate_curve(tables, "beta", axis, frequency)
        power = np.abs(amplitude) ** 2
        share = power / beta / np.maximum(drive, 1e-30)
        return alpha * share * np.sin(np.pi / 2 * np.sqrt(np.abs(drive))) ** 2

    def light(self, tables, x, y):
        """Return the efficiency of the stationary spot at the frequencies `x` and `y`, at the settled instants."""
        efficiency_x = self.efficiency(tables, 0, x, self.tone(0, x), self.drive(tables, 0))
        efficiency_y = self.efficiency(tables, 1, y, self.tone(1, y), self.drive(tables, 1))
        band_width = float(tables.frequency[-1] - tables.frequency[0])
        u = (x - float(tables.xi_x)) / band_width
        v = (y - float(tables.xi_y)) / band_width
        coupling = (1 - float(tables.xi0) * (u * v) ** 2) ** 2
        return (efficiency_x * efficiency_y * coupling)[self.settled]


def interpolate_curve(tables, name, axis, frequency):
    """Return a calibration's "alpha" or "beta" for one axis at these frequencies."""
    axis_name = ("x", "y")[axis]
    return np.interp(frequency, tables.frequency.values, tables[f"{name}_{axis_name}"].values)
