"""From the card's samples to light: an amplifier and an AOD on each axis, by coupled waves.

The sound in the aperture is a stretch of the waveform, so position across the beam is measured in seconds, and the
angle of the light in Hz. The beam meets the y AOD first; its angle there changes the phase matching of the x AOD.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats, Samples
from aodlab.simulation.physics import Physics

Complex = NDArray[np.complex64]
_FULL_SCALE = 32767
_WINDOW = 5.0  # beam waists
_STEPS = 32  # through the crystal; fewer would phase-match distant tones by aliasing
_OVERSAMPLE = 2  # of the far field


class Optics:
    def __init__(self, physics: Physics, band: tuple[float, float], rate: float, axes: int) -> None:
        self.physics, self.band, self.rate, self.axes = physics, band, rate, axes
        self.span = band[1] - band[0]
        self.window = _smooth_length(max(64.0, _WINDOW * physics.transit * rate))
        step = rate / self.window
        # Twice the band, to hold the ghosts that fall beside it.
        self.points = min(_smooth_length(max(32.0, 2 * self.span / step)), self.window // 2)
        self.first_bin = int(np.clip(round(sum(band) / 2 / step) - self.points // 2, 0, self.window // 2 - self.points))
        self.bins = (self.first_bin + np.arange(self.points)) * step
        self.frequency = (self.first_bin + np.arange(self.points * _OVERSAMPLE) / _OVERSAMPLE) * step
        across = (np.arange(self.points) / self.points - 0.5) / step
        beam = np.exp(-((across / physics.transit) ** 2))
        self.beam = (beam / np.linalg.norm(beam)).astype(np.complex64)

    def _place(self, frequency: Any) -> Any:
        return (frequency - self.band[0]) / self.span

    def gain(self, axis: int, frequency: Any) -> Any:
        """The amplifier's voltage gain, 1 on average."""
        phase = 2 * np.pi * self._place(frequency)
        shift = self.physics.ripple_phase + 2.1 * axis
        return 1 + self.physics.ripple * (np.sin(2.6 * phase + shift + 0.6) + 0.4 * np.sin(5.3 * phase + 2 * shift))

    def compress(self, amplitude: Any) -> Any:
        """Rapp's soft limiter, on the envelope."""
        return amplitude / (1 + np.abs(amplitude / self.physics.headroom) ** 4) ** 0.25

    def transducer(self, axis: int, frequency: Any) -> Any:
        """Sound for each unit of voltage, scaled so that an amplitude of 1 saturates the AOD."""
        off_centre = 2 * self._place(frequency) - 1
        return (self.physics.saturation_power * (1 + 0.06 * off_centre**2 + (0.03 - 0.05 * axis) * off_centre)) ** -0.5

    def mismatch(self, axis: int, frequency: Any, v: Any = 0.0) -> Any:
        """Δk L / 2. A birefringent AOD is matched at two frequencies, with a dip between; `v` tilts it across that."""
        p, place = self.physics, self._place(frequency)
        own = p.band_mismatch * (1 - ((place - 0.5 - 0.012 * (1 - axis)) / 0.265) ** 2)
        return np.sqrt(own**2 + (p.coupling * (place - p.xi_x) * v) ** 2 + (0.1 * p.band_mismatch) ** 2)

    def tilt(self, frequency_y: Any) -> Any:
        return self._place(frequency_y) - self.physics.xi_y

    def single_tones(self, frequency: Any, power: Any) -> Any:
        """The efficiency for one tone an axis, in closed form: Π T g² sinc²√(g² + δ²), with g = π/2 |A|."""
        light = 1.0
        for axis in range(self.axes):
            f = frequency[axis]
            g = np.pi / 2 * self.compress(np.sqrt(power[axis]) * self.gain(axis, f)) * self.transducer(axis, f)
            delta = self.mismatch(axis, f, self.tilt(frequency[1]) if axis < self.axes - 1 else 0.0)
            light = light * self.physics.transmission * (g * np.sinc(np.hypot(g, delta) / np.pi)) ** 2
        return light

    def sound(self, axis: int, windows: Samples) -> Complex:
        """The complex envelope A across the aperture, for each window of samples."""
        from scipy import fft

        spectrum = fft.rfft(windows.astype(np.float32))[..., self.first_bin : self.first_bin + self.points]
        spectrum *= (2 / (self.window * _FULL_SCALE) * self.gain(axis, self.bins)).astype(np.float32)
        spectrum = fft.fft(self.compress(fft.ifft(spectrum, norm="forward")))
        return np.asarray(fft.ifft(spectrum * self.transducer(axis, self.bins).astype(np.float32)), np.complex64)

    def diffract(self, sound: Complex, mismatch: Floats) -> tuple[Complex, Complex]:
        """The zeroth and first orders after the crystal. Half a rotation at each end makes the steps second order.

        The beam is much wider than the walk-off, so it crosses as a plane wave and takes its shape afterwards.
        """
        from scipy import fft

        size = np.abs(sound)
        unit = 1j * sound / np.maximum(size, 1e-20)
        whole, half = ((np.cos(a), unit * np.sin(a)) for a in (size * np.float32(np.pi / n / _STEPS) for n in (2, 4)))
        shape = np.broadcast_shapes(sound.shape, mismatch.shape)
        advance = np.empty((2, *shape), np.complex64)
        advance[0] = np.exp(
            -2j
            * np.pi
            * fft.fftfreq(self.points, self.window / self.rate / self.points)
            * self.physics.walk_off
            / _STEPS
        )
        advance[1] = np.exp(2j * mismatch / _STEPS)
        fields = np.zeros_like(advance)
        fields[0] = 1
        for step in range(_STEPS + 1):
            cos, sin = whole if 0 < step < _STEPS else half
            fields[0], fields[1] = cos * fields[0] - sin.conj() * fields[1], cos * fields[1] + sin * fields[0]
            if step < _STEPS:
                fields = fft.ifft(fft.fft(fields, overwrite_x=True) * advance, overwrite_x=True)
        return self.beam * fields[0], self.beam * fields[1]

    def _far_field(self, axis: int, windows: Samples, tilts: Floats) -> Floats:
        from scipy import fft

        _, first = self.diffract(self.sound(axis, windows), self.mismatch(axis, self.bins, tilts[:, None, None]))
        far = fft.fft(first, len(self.frequency), norm="ortho")
        return np.asarray(self.physics.transmission * (far.real**2 + far.imag**2), float)

    def light(self, samples: Samples, starts: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """Factors X and Y [term, frame, frequency]: frame t sends Σ_k X[k, t, i] Y[k, t, j] of the light to (i, j).

        The x AOD is solved at three tilts, and interpolated in the tilt squared.
        """
        windows = np.stack([samples[start : start + self.window].T for start in starts], axis=1)
        if self.axes == 1:
            return self._far_field(0, windows[0], np.zeros(1)), np.ones((1, len(starts), 1))
        y = self._far_field(1, windows[1], np.zeros(1))
        edge = max(self.tilt(np.array(self.band)) ** 2)
        nodes, square = edge * np.array([0.03, 0.45, 0.95]), np.minimum(self.tilt(self.frequency) ** 2, 1.2 * edge)
        weights = [np.prod([(square - m) / (n - m) for m in nodes if m != n], axis=0) for n in nodes]
        return self._far_field(0, windows[0], np.sqrt(nodes)), y * np.array(weights)[:, None]

    def frames(self, samples: int) -> NDArray[np.int64]:
        """Where windows start, close enough together that no light falls between them."""
        last = samples - self.window
        return np.rint(np.linspace(0, last, 1 + int(np.ceil(last / (0.8 * self.physics.transit * self.rate))))).astype(
            np.int64
        )


def _smooth_length(least: float) -> int:
    """The shortest quick FFT length that is long enough."""
    return min(n for odd in (1, 3, 5, 9, 15) for power in range(1, 28) if (n := odd << power) >= least)
