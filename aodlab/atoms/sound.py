"""From the card's samples to the amplitude of the light that each part of the sound diffracts.

It reads the calibration's stored tables as a description of the AODs, and runs them forwards by itself.
"""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aodlab.atoms.cloud import PASSED, Floats, Grid
from aodlab.atoms.trap import Trap, hertz_in_a_waist
from aodlab.base.types import FULL_SCALE, Samples

Complex = NDArray[np.complex128]
_SETTLING = 5.0  # transit times on each side, for the filters
_PASS_BAND = 0.75 * PASSED  # waists


class Sound:
    """Places are in waists from the middle of the band."""

    def __init__(self, trap: Trap, band: tuple[float, float], rate: float, tables: xr.Dataset | None, deepest: float):
        self._trap = trap
        self._rate = rate
        self._tables = {} if tables is None else {str(name): tables[name].values for name in tables.variables}
        self._waist = hertz_in_a_waist(trap)
        self._middle = sum(band) / 2
        self.grid = Grid.of(trap, deepest, 1 / rate)
        self._per_step = round(self.grid.step * rate)  # samples
        self._kept = math.ceil((band[1] - band[0] + 2 * PASSED * self._waist) * self.grid.step)  # points in a step
        self._settling = math.ceil(_SETTLING * trap.transit / self.grid.step)  # steps
        self.lead = (2 * self.grid.margin + self._settling + 1) * self._per_step  # samples before a sequence

    def place(self, frequency: Floats) -> Floats:
        return (frequency - self._middle) / self._waist

    def frequency(self, place: Floats) -> Floats:
        return place * self._waist + self._middle

    def coupling(self, axis: int, places: Floats) -> Floats:
        """Ξ = (1 − ξ0 u² v²)², where u and v are the distances from ξx and ξy over the band's width."""
        if "xi0" not in self._tables:
            return np.zeros_like(places)
        distance = (self.frequency(places) - self._tables["xi_" + "xy"[axis]]) / np.ptp(self._tables["frequency"])
        return np.asarray(distance**2 * (1 if axis else self._tables["xi0"]))

    def near(self, recording: Callable[[int, int], Samples], first: int, paths: list[Floats]) -> list[Complex]:
        """For each axis, the amplitude near each of its paths [path, step], which start at the step `first`."""
        from scipy import fft

        before = self.grid.margin + self._settling
        wanted = paths[0].shape[1] + 2 * self.grid.margin
        steps = fft.next_fast_len(wanted + 2 * self._settling, real=True)
        samples = recording((first - before) * self._per_step, steps * self._per_step)
        fields = []
        for axis, own in enumerate(paths):
            amplitude = self._amplitude(axis, samples[:, axis], (first - before) * self.grid.step, steps)
            longer = np.pad(own, ((0, 0), (before, steps - before - own.shape[1])), mode="edge")
            passed = [self._band_passed(amplitude, path) for path in longer]
            fields.append(np.array(passed)[:, self._settling : self._settling + wanted])
        fields[0] /= math.sqrt(self._trap.efficiency)
        return fields

    def _amplitude(self, axis: int, samples: Samples, start: float, steps: int) -> NDArray[np.complex64]:
        """Against the middle of the band, at `_kept` points in a step. A tone alone has the root of its efficiency."""
        from scipy import fft, ndimage

        points, seconds = steps * self._kept, steps * self.grid.step
        signal = samples.astype(np.float32)
        fade = np.sin(np.linspace(0, np.pi / 2, self._settling * self._per_step // 3, dtype=np.float32)) ** 2
        signal[: len(fade)] *= fade
        signal[-len(fade) :] *= fade[::-1]
        whole = fft.rfft(signal)
        bins = round(self._middle * seconds) + np.rint(fft.fftfreq(points, 1 / points)).astype(int)
        spectrum = np.where((bins > 0) & (bins < len(whole)), whole.take(bins, mode="clip"), 0)
        spectrum *= np.float32(2 * points / len(signal) / FULL_SCALE)
        if "alpha_" + "xy"[axis] in self._tables:
            alpha, beta = (
                np.interp(bins / seconds, self._tables["frequency"], self._tables[f"{name}_{'xy'[axis]}"])
                for name in ("alpha", "beta")
            )
            spectrum *= (beta**-0.5).astype(np.float32)
            # The tones saturate the crystal together, by their sum of P / β over the beam.
            drive = (np.abs(fft.ifft(spectrum)) ** 2).reshape(steps, -1).mean(axis=1, dtype=float)
            drive = ndimage.gaussian_filter1d(drive, self._trap.transit / 2 / self.grid.step)
            gain = np.pi / 2 * np.sinc(np.sqrt(drive) / 2)
            gain = np.interp(np.arange(points), (np.arange(steps) + 0.5) * self._kept - 0.5, gain)
            amplitude = fft.ifft(spectrum * (alpha**0.5).astype(np.float32)) * gain.astype(np.float32)
        else:
            amplitude = fft.ifft(spectrum)
        excess = bins[0] / seconds - self._middle  # Hz
        return np.asarray(amplitude * _turned(excess * seconds * np.arange(points) / points - self._middle * start % 1))

    def _band_passed(self, amplitude: NDArray[np.complex64], path: Floats) -> Complex:
        """What lies near the path, once in a step."""
        from scipy import fft

        steps = len(path)
        turns = (np.cumsum(path) - path / 2) * self._waist * self.grid.step
        fine = (turns[:, None] + np.diff(turns, append=2 * turns[-1] - turns[-2])[:, None] * self._within).ravel()
        bins = np.rint(fft.fftfreq(steps, 1 / steps)).astype(int)
        window = np.exp(-((bins / (steps * self.grid.step * self._waist * _PASS_BAND)) ** 8))
        slow = fft.ifft(fft.fft(amplitude * _turned(-fine))[bins] * window) / self._kept
        return np.asarray(slow * np.exp(2j * np.pi * turns))

    @property
    def _within(self) -> Floats:
        return np.arange(self._kept) / self._kept


def _turned(turns: Floats) -> NDArray[np.complex64]:
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(len(angle), np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out
