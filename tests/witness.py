"""What the card's samples alone say: each tone's amplitude and phase, and each spot's light.

It knows nothing of segments, requests or the rule for phases. A tone is brought to zero frequency and smoothed with a
Gaussian, which leaves out every tone 2 MHz or more away. The light follows from the paper's forward model.
"""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage

FULL_SCALE = 32767
EVERY = 128  # samples from one of the witness's instants to the next
DARK = 0.004  # an amplitude, in full scales
EMPTY_FREQUENCY = 70e6  # where there is never a tone, but a sudden change spreads to
SPLATTER = 2e-5


class Witness:
    def __init__(self, samples, rate=700e6, smoothing=0.6e-6):
        self.samples = samples[: len(samples) // EVERY * EVERY] / FULL_SCALE
        self.rate, self.smoothing = rate, smoothing
        self.time = np.arange(len(self.samples) // EVERY) * EVERY / rate
        self.padded = fft.next_fast_len(len(self.time)) * EVERY
        self.inside = (self.time > 6 * smoothing) & (self.time < self.time[-1] - 6 * smoothing)

    @cached_property
    def spectrum(self):
        return fft.rfft(self.samples, self.padded, axis=0)

    def tone(self, axis, frequency):
        """The complex amplitude of a still tone at each instant, in full scales."""
        instants = self.padded // EVERY
        bins = round(frequency * self.padded / self.rate) + np.rint(fft.fftfreq(instants) * instants).astype(int)
        offset = bins * self.rate / self.padded - frequency
        smoothed = self.spectrum[bins, axis] * np.exp(-2 * (np.pi * self.smoothing * offset) ** 2)
        return 2 / EVERY * fft.ifft(smoothed)[: len(self.time)] * np.exp(2j * np.pi * offset[0] * self.time)

    def moving_tone(self, axis, turns):
        """The same for a tone that is to have made these turns by each sample."""
        return 2 * self.smooth(self.samples[:, axis] * np.exp(-2j * np.pi * (turns[: len(self.samples)] % 1)))

    def smooth(self, values):
        # Two boxes in a row keep the carrier's harmonics from folding down.
        boxed = ndimage.uniform_filter1d(ndimage.uniform_filter1d(values, EVERY), EVERY)
        return ndimage.gaussian_filter1d(boxed[::EVERY], self.smoothing * self.rate / EVERY, truncate=6)

    @cached_property
    def calm(self):
        """The instants with no sudden change nearby, at which the tones can be told apart."""
        splatter = sum(np.abs(self.tone(axis, EMPTY_FREQUENCY)) for axis in range(self.samples.shape[1]))
        return self.inside & ~ndimage.binary_dilation(splatter > SPLATTER, iterations=2)

    def steps(self, amplitude):
        """Degrees by which a lit tone's phase jumps around each instant, beyond what its slopes to either side explain.

        Steering bends the phase, and so is no step. NaN where the tone is dark or cannot be made out.
        """
        h = round(5 * self.smoothing * self.rate / EVERY)
        at = [slice(k * h, len(amplitude) - (4 - k) * h) for k in (0, 1, 3, 4)]
        earlier, before, after, later = (amplitude[part] for part in at)
        slopes = np.angle([before * earlier.conj(), later * after.conj()])
        across = np.angle(after * before.conj())
        step = np.abs(across - np.clip(across, 2 * slopes.min(axis=0), 2 * slopes.max(axis=0)))
        seen = (np.abs(amplitude) > DARK) & self.calm
        never_dark = ndimage.minimum_filter1d(np.abs(amplitude) * 4 > DARK, 2 * h + 1)[2 * h : -2 * h]
        known = np.all([seen[part] for part in at], axis=0) & never_dark
        return np.where(known, np.degrees(step), np.nan)

    def worst_step(self, axis, frequency):
        steps = self.steps(self.tone(axis, frequency))
        assert np.isfinite(steps).any(), f"there is no tone at {frequency / 1e6:g} MHz"
        return np.nanmax(steps)

    def drive(self, tables, axis):
        """s = Σ P / β over all of an axis's tones, wherever they are."""
        beta = curve(tables, "beta", axis, fft.rfftfreq(self.padded, 1 / self.rate))
        weighted = fft.irfft(self.spectrum[:, axis] / np.sqrt(beta), self.padded)[: len(self.samples)]
        return 2 * self.smooth(weighted**2)

    def efficiency(self, tables, axis, frequency, amplitude, drive):
        """Of one axis for one tone: η = α (P / β) / s · sin²(π/2 √s)."""
        share = np.abs(amplitude) ** 2 / curve(tables, "beta", axis, frequency) / np.maximum(drive, 1e-30)
        return curve(tables, "alpha", axis, frequency) * share * np.sin(np.pi / 2 * np.sqrt(np.abs(drive))) ** 2

    def light(self, tables, x, y):
        """The share of the input light in the still spot at (x, y), at the calm instants."""
        both = [self.efficiency(tables, a, f, self.tone(a, f), self.drive(tables, a)) for a, f in enumerate((x, y))]
        span = float(tables.frequency[-1] - tables.frequency[0])
        cross = (1 - float(tables.xi0) * ((x - float(tables.xi_x)) * (y - float(tables.xi_y)) / span**2) ** 2) ** 2
        return (both[0] * both[1] * cross)[self.calm]


def curve(tables, name, axis, frequency):
    return np.interp(frequency, tables.frequency.values, tables[f"{name}_{'xy'[axis]}"].values)
