"""The radial trap frequency, from the resonance at which shaking or modulating the traps heats the atoms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms import Trap
from aodlab.atoms.scales import frequency_per_waist
from aodlab.base.arguments import choice, integer, number, positive
from aodlab.base.errors import AodlabError, warn
from aodlab.base.progress import Progress
from aodlab.base.types import PathLike
from aodlab.base.units import kHz
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.procedures.dip_fit import PARAMETER_COUNT, Dip
from aodlab.procedures.release_recapture import time_to_cross_waist
from aodlab.procedures.results import Metric
from aodlab.procedures.survival_measurement import Shot, SurvivalMeasurement, checked_values
from aodlab.procedures.survival_table import DRIVE_FREQUENCY, RELEASE_TIME

# For each method: the resonance as a multiple of the trap frequency, and the default number of cycles.
_HARMONICS = {"shake": 1, "modulate": 2}
_DEFAULT_CYCLES = {"shake": 10, "modulate": 24}
_MAX_CYCLES = 1_000_000
_DEFAULT_FREQUENCIES = np.linspace(0.7, 1.3, 41)  # of the expected resonance
_DEFAULT_FLIGHT = 0.55  # waists that an atom with the thermal speed travels in the release; about 95 % are recaptured
_SIMULATED_ATOMS = 200

# On resonance, the default shaking adds this many kT to the atom's energy, but at most this fraction of the depth.
_SHAKING_GAIN = 6
_MAX_SHAKING_GAIN = 0.15
_MODULATION_GROWTH = 2.5  # On resonance, the default modulation multiplies the energy by the cosh of this.
_MAX_DEFAULT_DEPTH = 0.5  # A deeper modulation that the AODs filter out lowers the mean depth by over 5 %.

# In a Gaussian beam, the energies Ex, Ey and Ez lower the frequency along x by (3 Ex + 2 Ey + 4 Ez) / 8 of the depth.
_SHIFT_PER_TEMPERATURE = -9 / 8


def trap_frequency(
    engine: Engine,
    trap: Trap | None = None,
    *,
    method: str = "shake",
    frequencies: ArrayLike | None = None,
    amplitude: float | None = None,
    cycles: int | None = None,
    release: float | None = None,
    axis: str = "x",
    pattern: Pattern | None = None,
    shot: Shot | str | None = None,
    table: Any = None,
    shots: int | None = None,
    journal: PathLike | None = None,
    seed: int = 0,
    progress: Progress = True,
) -> xr.Dataset:
    """Measure the radial trap frequency, from the frequency at which shaking or modulating the traps heats the atoms.

    Each shot drives the traps, and then releases the atoms briefly, so that the heated ones are lost. The survival
    comes from `shot`, from `table`, or otherwise from simulated atoms with shot noise. A dip is fitted to it.

    A Gaussian trap is softer away from its centre, so warm atoms resonate below the frequency of small oscillations, by
    9/8 of their temperature over the depth. The result is corrected for that. The drive's own heating lowers the
    resonance by about as much again, which is not corrected but is counted in the uncertainty.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration. With `table` or simulated atoms, nothing is played on it.
    trap : aodlab.atoms.Trap, optional
        The tweezer and its atom. For real atoms it is required: it sets the defaults below, and its temperature and
        depth give the correction. By default, simulated atoms are ⁸⁷Rb at 10 µK in a tweezer 1 mK deep.
    method : {"shake", "modulate"}
        Shaking the position heats at the trap frequency. Modulating the depth heats at twice that, where the AODs pass
        much less of the drive, so it suits only shallow traps or short transit times.
    frequencies : array_like, optional
        The frequencies of the drive, in Hz. By default there are 41, within 30 % of the expected resonance.
    amplitude : float, optional
        The amplitude of the shaking in Hz, or the depth of the modulation as a fraction. By default it is chosen to
        heat the atoms to a few times their temperature.
    cycles : int, optional
        The number of cycles of the drive. By default it is 10 for shaking and 24 for modulation. More cycles make the
        dip narrower, and need more closely spaced frequencies.
    release : float, optional
        The duration of the release after the drive, in seconds, or 0 for none. By default it is one after which about
        95 % of the unheated atoms are recaptured.
    axis : {"x", "y"}
        The axis along which the traps are shaken.
    pattern : Pattern, optional
        The tweezers, as for `temperature`.
    shot : callable or str, optional
        A function ``shot(engine, sequence)`` that runs one shot and returns the survival, as for `temperature`.
    table : str, path-like or mapping, optional
        An earlier measurement, as for `temperature`, but with a column such as "frequency (kHz)". `method` must say how
        it was measured.
    shots : int, optional
        The number of shots at each frequency. By default it is 50, or enough for 200 simulated atoms.
    journal : str or path-like, optional
        A new CSV file, to which each result of `shot` is appended at once. After an interruption, pass it as `table`.
    seed : int
        The seed for the simulated atoms, and for the order of the shots.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)``.

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``frequency``, ``survival``, ``survival_error`` (point): the measurement, with its standard errors.
        - ``fit_frequency``, ``fit_survival`` (fit_point): the fitted curve.

        The metrics are scalar variables of the Dataset:

        - ``trap_frequency``: the frequency of small oscillations, in Hz. It is NaN unless the scan holds both sides of
          a dip of at least three standard errors that spans more than one frequency. A warning then says why.
        - ``uncertainty``, ``relative_uncertainty``: its uncertainty, in Hz and as a fraction.
        - ``resonance``, ``width``: the centre of the dip and the full width of the resonance at half maximum, in Hz.
        - ``anharmonic_shift``: the relative shift of the resonance for which the result is corrected.
        - ``contrast``, ``significance``: the dip's depth, as a fraction of the baseline and in standard errors.
        - ``misfit``, ``reduced_chi_square``: the rms residual beyond the noise as a fraction of the dip's depth, and χ²
          per degree of freedom. A second dip makes the misfit large. Both are absent if the noise is unknown.
        - ``error``: the result's relative difference from the true frequency. Only simulated atoms have it.

    Raises
    ------
    AodlabError
        If a real bench has neither `shot` nor `table`, the table is unclear, there are fewer than six different
        frequencies, the AODs would filter out the default modulation, or the engine refuses a sequence.

    Examples
    --------
    >>> from aodlab import procedures
    >>> with Engine() as engine:
    ...     data = procedures.trap_frequency(engine, shots=24, progress=False)
    >>> print(f"{float(data.trap_frequency) / 1e6:.2f} MHz")
    0.10 MHz
    """
    measurement = SurvivalMeasurement.from_arguments(engine, trap, pattern, shot, table, shots, journal, seed, progress)
    trap = measurement.trap
    harmonic = _HARMONICS[choice("method", method, _HARMONICS)]
    drive_settings = {}
    if table is not None:
        curve = measurement.read_table(DRIVE_FREQUENCY)
    else:
        if frequencies is None:
            frequencies = harmonic * trap.radial_frequency * _DEFAULT_FREQUENCIES
        frequencies = checked_values("frequencies", frequencies, DRIVE_FREQUENCY, PARAMETER_COUNT)
        drive = _Drive(trap, measurement.pattern, method, amplitude, cycles, release, axis)
        curve = measurement.measure(drive.build, frequencies, DRIVE_FREQUENCY, _SIMULATED_ATOMS)
        drive_settings = {"amplitude": drive.amplitude, "cycles": drive.cycles, "release": drive.release}

    dip = Dip(curve)
    if not dip.is_found:
        warn(f"No trap frequency was found. {dip.doubt}")
    shift = _SHIFT_PER_TEMPERATURE * trap.temperature / trap.depth
    resonance = dip.centre if dip.is_found else math.nan
    frequency = resonance / harmonic / (1 + shift)
    relative_uncertainty = math.hypot(dip.centre_uncertainty / resonance, shift) if dip.is_found else math.nan
    metrics = {
        "trap_frequency": Metric(frequency, "Radial trap frequency", "kHz"),
        "uncertainty": Metric(frequency * relative_uncertainty, "Its uncertainty", "kHz"),
        "relative_uncertainty": Metric(relative_uncertainty, "The same, relative to the frequency"),
        "resonance": Metric(resonance, "Centre of the dip", "kHz"),
        "width": Metric(dip.width if dip.is_found else math.nan, "Full width of the resonance", "kHz"),
        "anharmonic_shift": Metric(shift, "Anharmonic shift of the dip, which is corrected"),
        "contrast": Metric(dip.contrast, "Depth of the dip"),
        "significance": Metric(dip.significance, "The same, in standard errors", ""),
    }
    if dip.misfit is not None:
        metrics["misfit"] = Metric(dip.misfit, "Residuals beyond the noise, rms, relative to the dip")
    if measurement.is_simulated:
        metrics["error"] = Metric(
            frequency / trap.radial_frequency - 1, "Difference from the simulated trap's frequency"
        )
    data = measurement.build_result("trap_frequency", DRIVE_FREQUENCY, curve, dip.fit, dip.smooth_curve(), **metrics)
    return data.assign_attrs(method=method, **drive_settings)


class _Drive:
    """The sequence of one shot. The arguments are those of `trap_frequency`."""

    def __init__(
        self,
        trap: Trap,
        pattern: Pattern,
        method: str,
        amplitude: float | None,
        cycles: int | None,
        release: float | None,
        axis: str,
    ) -> None:
        self._start = Sequence.start(pattern)
        self._method = method
        self._axis = choice("axis", axis, ("x", "y")[: len(pattern.axes)])
        self.cycles = _DEFAULT_CYCLES[method] if cycles is None else integer("cycles", cycles, 1, _MAX_CYCLES)
        if release is None:
            release = _DEFAULT_FLIGHT * time_to_cross_waist(trap)
        self.release = number("release", release, *RELEASE_TIME.limits, " s")
        if amplitude is not None:
            self.amplitude = positive("amplitude", amplitude)
        elif method == "shake":
            self.amplitude = _default_shaking(trap, self.cycles)
        else:
            self.amplitude = _default_modulation(trap, self.cycles, len(pattern.axes))

    def build(self, frequency: float) -> Sequence:
        duration = self.cycles / frequency
        if self._method == "shake":
            driven = self._start.shake(frequency, duration, **{self._axis: self.amplitude})
        else:
            driven = self._start.modulate(self.amplitude, frequency, duration)
        return driven.release(self.release)


def _default_shaking(trap: Trap, cycles: int) -> float:
    """Return the amplitude in Hz.

    On resonance, N cycles of the amplitude a leave an oscillation of π N a waists, whose energy is twice its square in
    trap depths. The AODs reduce the amplitude by exp(−ω²τ²/4).
    """
    gain = min(_SHAKING_GAIN * trap.temperature / trap.depth, _MAX_SHAKING_GAIN)
    transmission = math.exp(-((math.pi * trap.radial_frequency * trap.transit) ** 2))
    waists = math.sqrt(gain / 2) / (math.pi * cycles)
    if not 0 < waists < transmission:
        raise AodlabError(
            f"There is no default amplitude for this trap: the AODs pass {transmission:.2%} of a shaking at "
            f"{trap.radial_frequency / kHz:.3g} kHz, and the atoms are at {trap.temperature:g} K. Pass amplitude."
        )
    return waists / transmission * frequency_per_waist(trap)


def _default_modulation(trap: Trap, cycles: int, axes: int) -> float:
    """Return the depth of the modulation.

    On resonance, N cycles that modulate the trap's curvature by the fraction h multiply the mean energy by
    cosh(π N h / 2). An AOD turns a modulation into side spots δ = ωτ waists away. They modulate the light at the centre
    by exp(−δ²) of the depth, and the curvature along that AOD's axis by (1 − δ²) exp(−δ²) of it. Two AODs take half the
    depth each.
    """
    delta_squared = (2 * math.pi * trap.radial_frequency * trap.transit) ** 2
    curvature_factor = abs(1 - delta_squared / 2) if axes == 2 else max(1.0, abs(1 - delta_squared))
    transmission = curvature_factor * math.exp(-delta_squared)
    curvature_modulation = 2 * _MODULATION_GROWTH / (math.pi * cycles)
    if curvature_modulation > _MAX_DEFAULT_DEPTH * transmission:
        raise AodlabError(
            f"Only {transmission:.1%} of a modulation at {2 * trap.radial_frequency / kHz:.3g} kHz reaches the trap's "
            f"curvature through the AODs, and {cycles} cycles need {curvature_modulation / _MAX_DEFAULT_DEPTH:.1%}. "
            "Use method='shake' or a shallower trap, or choose the amplitude yourself."
        )
    return curvature_modulation / transmission
