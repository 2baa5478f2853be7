"""The simulated amplifiers and AODs, which turn the card's samples into diffracted light by coupled-wave theory.

The sound in an AOD's aperture is a stretch of the waveform. Position across the beam is therefore measured in seconds,
and the angle of the light in Hz. The beam meets the y AOD first, and the angle with which it leaves changes the phase
matching of the x AOD.

A window is the stretch of samples that fills the aperture at one instant, and a frame is the light that it diffracts.
The numbers that shape the amplifier's and the AODs' response are chosen to resemble the paper's figures.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import FULL_SCALE, Floats, Samples
from aodlab.simulation.physics import Physics

Complex = NDArray[np.complex64]

_APERTURE_WAISTS = 5.0  # This is the length of a window, in transit times.
_MIN_WINDOW_SAMPLES = 64.0
_MIN_APERTURE_POINTS = 32.0
_FRAME_SPACING = 0.8  # This is the longest step from one window to the next, in transit times.
_CRYSTAL_STEPS = 32  # With fewer steps, aliasing would phase-match distant tones.
_FAR_FIELD_OVERSAMPLING = 2

# Each AOD is best matched at this distance on either side of its central dip, in widths of the band.
_MATCHED_DISTANCE = 0.265
# The dip of the x AOD lies this far above the middle of the band, in widths of the band.
_X_DIP_SHIFT = 0.012
# This fraction of the mismatch at the dip remains at every frequency.
_RESIDUAL_MISMATCH = 0.1

# The x AOD is solved at these values of the squared tilt, and interpolated up to the limit.
# Both are fractions of the largest squared tilt within the band.
_SQUARED_TILT_NODES = np.array([0.03, 0.45, 0.95])
_MAX_SQUARED_TILT = 1.2


class Optics:
    """The amplifier and the AOD of each axis. Axis 0 is x and axis 1 is y.

    Attributes
    ----------
    span : float
        The width of the band, in Hz.
    window : int
        The number of samples in a window.
    points : int
        The number of points across the aperture, which is also the number of FFT bins that are kept.
    bin_frequency : ndarray
        The frequency of each of those bins, in Hz.
    far_field_frequency : ndarray
        The angles at which the diffracted light is computed, in Hz.
    beam : ndarray
        The beam's field at each point of the aperture, normalised to a total power of 1.
    """

    def __init__(self, physics: Physics, band: tuple[float, float], rate: float, axes: int) -> None:
        self.physics = physics
        self.band = band
        self.rate = rate
        self.axes = axes
        self.span = band[1] - band[0]
        self.window = _fast_fft_length(max(_MIN_WINDOW_SAMPLES, _APERTURE_WAISTS * physics.transit * rate))

        # The bins that are kept cover twice the band, so that they include the ghosts that fall beside it.
        bin_width = rate / self.window
        nyquist_bin = self.window // 2
        self.points = min(_fast_fft_length(max(_MIN_APERTURE_POINTS, 2 * self.span / bin_width)), nyquist_bin)
        centre_bin = round(sum(band) / 2 / bin_width)
        self._first_bin = int(np.clip(centre_bin - self.points // 2, 0, nyquist_bin - self.points))
        self.bin_frequency = (self._first_bin + np.arange(self.points)) * bin_width
        far_field_bins = np.arange(self.points * _FAR_FIELD_OVERSAMPLING) / _FAR_FIELD_OVERSAMPLING
        self.far_field_frequency = (self._first_bin + far_field_bins) * bin_width

        seconds_from_centre = (np.arange(self.points) / self.points - 0.5) / bin_width
        beam = np.exp(-((seconds_from_centre / physics.transit) ** 2))
        self.beam = (beam / np.linalg.norm(beam)).astype(np.complex64)

    def _band_position(self, frequency: Any) -> Any:
        """Return 0 at the bottom of the band and 1 at its top."""
        return (frequency - self.band[0]) / self.span

    def _amplifier_gain(self, axis: int, frequency: Any) -> Any:
        """Return the amplifier's voltage gain. It has two ripples about 1, whose phases differ between the axes."""
        band_phase = 2 * np.pi * self._band_position(frequency)
        shift = self.physics.ripple_phase + 2.1 * axis
        slow_ripple = np.sin(2.6 * band_phase + shift + 0.6)
        fast_ripple = 0.4 * np.sin(5.3 * band_phase + 2 * shift)
        return 1 + self.physics.ripple * (slow_ripple + fast_ripple)

    def _compress(self, amplitude: Any) -> Any:
        """Apply the amplifier's soft saturation to a signal's envelope, according to Rapp's model."""
        return amplitude / (1 + np.abs(amplitude / self.physics.headroom) ** 4) ** 0.25

    def _transducer_response(self, axis: int, frequency: Any) -> Any:
        """Return the sound amplitude for each unit of voltage. A sound amplitude of 1 saturates the AOD."""
        off_centre = 2 * self._band_position(frequency) - 1
        curvature = 0.06
        slope = 0.03 - 0.05 * axis
        saturation_power = self.physics.saturation_power * (1 + curvature * off_centre**2 + slope * off_centre)
        return saturation_power**-0.5

    def _phase_mismatch(self, axis: int, frequency: Any, tilt: Any) -> Any:
        """Return the phase mismatch δ = Δk L / 2.

        A birefringent AOD is matched at two frequencies, and its efficiency dips between them. A beam that is tilted
        out of the plane of diffraction adds a mismatch of its own.
        """
        physics = self.physics
        position = self._band_position(frequency)
        dip_shift = _X_DIP_SHIFT if axis == 0 else 0.0
        birefringent = physics.band_mismatch * (1 - ((position - 0.5 - dip_shift) / _MATCHED_DISTANCE) ** 2)
        from_tilt = physics.coupling * (position - physics.xi_x) * tilt
        residual = _RESIDUAL_MISMATCH * physics.band_mismatch
        return np.sqrt(birefringent**2 + from_tilt**2 + residual**2)

    def _tilt(self, frequency_y: Any) -> Any:
        """Return the angle v at which the y AOD sends light into the x AOD, in widths of the band."""
        return self._band_position(frequency_y) - self.physics.xi_y

    def single_tone_efficiency(self, frequency: Any, power: Any) -> Any:
        """Return the efficiency for one tone on each axis. Both arguments have one entry for each axis.

        Each AOD contributes the factor T g² sin²(√(g² + δ²)) / (g² + δ²). Here T is its transmission, δ the phase
        mismatch, and g is π/2 times the sound amplitude.
        """
        efficiency = 1.0
        for axis in range(self.axes):
            voltage = self._compress(np.sqrt(power[axis]) * self._amplifier_gain(axis, frequency[axis]))
            g = np.pi / 2 * voltage * self._transducer_response(axis, frequency[axis])
            follows_y_aod = axis == 0 and self.axes == 2
            tilt = self._tilt(frequency[1]) if follows_y_aod else 0.0
            delta = self._phase_mismatch(axis, frequency[axis], tilt)
            efficiency = efficiency * self.physics.transmission * (g * np.sinc(np.hypot(g, delta) / np.pi)) ** 2
        return efficiency

    def _sound_envelope(self, axis: int, windows: Samples) -> Complex:
        """Return the sound's complex envelope across the aperture, for each window of samples."""
        from scipy import fft

        spectrum = fft.rfft(windows.astype(np.float32))[..., self._first_bin : self._first_bin + self.points]
        to_amplitude = 2 / (self.window * FULL_SCALE)
        spectrum *= (to_amplitude * self._amplifier_gain(axis, self.bin_frequency)).astype(np.float32)
        voltage = self._compress(fft.ifft(spectrum, norm="forward"))
        response = self._transducer_response(axis, self.bin_frequency).astype(np.float32)
        return np.asarray(fft.ifft(fft.fft(voltage) * response), np.complex64)

    def diffract(self, sound: Complex, mismatch: Floats) -> tuple[Complex, Complex]:
        """Return the fields of the zeroth and the first order after the crystal, by the split-step method.

        ``sound`` is the envelope at each point of the aperture, and ``mismatch`` is δ for each bin. In each step the
        sound rotates light from one order into the other, and then both orders propagate. The first and the last
        rotation are by half the angle, which makes the method accurate to second order.

        The beam is much wider than the walk-off, so it crosses as a plane wave and is given its shape afterwards.
        """
        from scipy import fft

        amplitude = np.abs(sound)
        phase_factor = 1j * sound / np.maximum(amplitude, 1e-20)
        step_angle = amplitude * np.float32(np.pi / 2 / _CRYSTAL_STEPS)
        full_rotation = (np.cos(step_angle), phase_factor * np.sin(step_angle))
        half_rotation = (np.cos(step_angle / 2), phase_factor * np.sin(step_angle / 2))

        # In each step the zeroth order walks sideways, and the first order gains the phase of its mismatch.
        propagator = np.empty((2, *np.broadcast_shapes(sound.shape, mismatch.shape)), np.complex64)
        spatial_frequency = fft.fftfreq(self.points, self.window / self.rate / self.points)
        propagator[0] = np.exp(-2j * np.pi * spatial_frequency * self.physics.walk_off / _CRYSTAL_STEPS)
        propagator[1] = np.exp(2j * mismatch / _CRYSTAL_STEPS)

        orders = np.zeros_like(propagator)
        orders[0] = 1
        for step in range(_CRYSTAL_STEPS + 1):
            cos, sin = full_rotation if 0 < step < _CRYSTAL_STEPS else half_rotation
            zeroth = cos * orders[0] - sin.conj() * orders[1]
            orders[1] = cos * orders[1] + sin * orders[0]
            orders[0] = zeroth
            if step < _CRYSTAL_STEPS:
                orders = fft.ifft(fft.fft(orders, overwrite_x=True) * propagator, overwrite_x=True)
        return self.beam * orders[0], self.beam * orders[1]

    def _far_field(self, axis: int, windows: Samples, tilts: Floats) -> Floats:
        """Return the fraction of the light that one AOD diffracts into each angle, indexed [tilt, frame, angle]."""
        from scipy import fft

        mismatch = self._phase_mismatch(axis, self.bin_frequency, tilts[:, None, None])
        _, first_order = self.diffract(self._sound_envelope(axis, windows), mismatch)
        field = fft.fft(first_order, len(self.far_field_frequency), norm="ortho")
        return np.asarray(self.physics.transmission * (field.real**2 + field.imag**2), float)

    def light_factors(self, samples: Samples, starts: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """Return the light of the frames that start at these samples, as factors X and Y.

        Both are indexed [term, frame, angle]. Frame t sends the fraction Σ_k X[k, t, i] Y[k, t, j] of the light to the
        angles (i, j). The terms come from solving the x AOD at three tilts, and interpolating in the squared tilt.
        """
        windows = np.stack([samples[start : start + self.window].T for start in starts], axis=1)
        no_tilt = np.zeros(1)
        if self.axes == 1:
            return self._far_field(0, windows[0], no_tilt), np.ones((1, len(starts), 1))
        y = self._far_field(1, windows[1], no_tilt)
        largest_in_band = max(self._tilt(np.array(self.band)) ** 2)
        nodes = largest_in_band * _SQUARED_TILT_NODES
        squared_tilt = np.minimum(self._tilt(self.far_field_frequency) ** 2, _MAX_SQUARED_TILT * largest_in_band)
        weights = _lagrange_weights(nodes, squared_tilt)
        return self._far_field(0, windows[0], np.sqrt(nodes)), y * weights[:, None]

    def frame_starts(self, sample_count: int) -> NDArray[np.int64]:
        """Return the first sample of each frame. The frames are close enough that no light falls between them."""
        last_start = sample_count - self.window
        max_step = _FRAME_SPACING * self.physics.transit * self.rate
        frame_count = 1 + int(np.ceil(last_start / max_step))
        return np.rint(np.linspace(0, last_start, frame_count)).astype(np.int64)


def _lagrange_weights(nodes: Floats, points: Floats) -> Floats:
    """Return the weight of each node in a polynomial interpolation at each point, indexed [node, point]."""
    weights = []
    for node in nodes:
        factors = [(points - other) / (node - other) for other in nodes if other != node]
        weights.append(np.prod(factors, axis=0))
    return np.array(weights)


def _fast_fft_length(min_length: float) -> int:
    """Return the shortest sufficient length that is a power of two times a small odd number."""
    lengths = (odd_factor << exponent for odd_factor in (1, 3, 5, 9, 15) for exponent in range(1, 28))
    return min(length for length in lengths if length >= min_length)
