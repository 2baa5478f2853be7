"""The calibration of a pair of AODs or of a single one, with its summaries and error messages."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base import html, netcdf
from aodlab.base.arguments import instance, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import MHz, band_text, format_distinct
from aodlab.calibration.model import Coupling
from aodlab.calibration.samples import sample_columns
from aodlab.calibration.stored_form import (
    CURVE_NAMES,
    MAX_POINTS,
    as_axis,
    assemble,
    build_dataset,
    check_curve,
    check_frequencies,
    parameters_of,
    read_model,
    rises_evenly,
)
from aodlab.patterns import unit_warnings
from aodlab.patterns.pattern import Pair, Pattern, checked_pair, trimmed_axes

BAND_TOLERANCE = 1e-3  # A frequency may lie this many Hz outside the band, to allow for rounding.

_AXIS_NAMES = "xy"
_MIN_POINTS = 256
_MIN_FREQUENCY = 1e4  # Hz. A lower value was almost certainly meant to be in MHz.
_LOAD_TOLERANCE = 1e-9
_SPAN_POINTS = 513
_SUMMARY_POINTS = 129


class Calibration:
    """The model's parameters for a pair of AODs, or for a single one.

    A calibration holds the peak efficiency α(ν) and the saturation power β(ν) of each axis, and the coupling between
    the axes. The engine uses it to turn efficiencies into rf powers. Most calibrations are made with `fit`,
    `Calibration.from_curves` or `Calibration.load`. A calibration cannot be changed once it is made.

    Parameters
    ----------
    dataset : xarray.Dataset
        The tables, in the form that the property `dataset` returns. The variables ``alpha_x`` and ``beta_x`` run along
        the coordinate ``frequency``, which is in Hz and rises in even steps. A second axis adds ``alpha_y``,
        ``beta_y`` and the scalars ``xi0``, ``xi_x`` and ``xi_y``.

    Raises
    ------
    AodlabError
        If a variable is missing, has the wrong shape or is out of range.

    Examples
    --------
    One AOD reaches an efficiency of 0.8 at a power fraction of 0.6. Half of that light takes a quarter of that power.

    >>> calibration = Calibration.from_curves([80 * MHz, 120 * MHz], alpha_x=0.8, beta_x=0.6)
    >>> calibration
    <Calibration: one axis, 80 to 120 MHz, curves>
    >>> calibration.drive(Pattern(Tones(100 * MHz, 0.4)))
    (array([0.15]),)
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        instance("dataset", dataset, xr.Dataset)
        self.model = read_model(dataset)
        self._dataset = dataset.copy(deep=True)
        if "offset" in dataset:
            number("offset", dataset["offset"].values)

    @classmethod
    def from_curves(
        cls,
        frequency: ArrayLike,
        alpha_x: ArrayLike,
        beta_x: ArrayLike,
        alpha_y: ArrayLike | None = None,
        beta_y: ArrayLike | None = None,
        coupling: Coupling | None = None,
    ) -> Calibration:
        """Create a calibration from values of α and β, which are joined by straight lines.

        Each curve is given as one value for each frequency, or as a single number if it is flat.

        Parameters
        ----------
        frequency : array_like
            At least two different frequencies, in Hz and in any order. The lowest and the highest set the band.
        alpha_x : array_like
            The peak efficiency of the x AOD.
        beta_x : array_like
            The saturation power of the x AOD, as a power fraction.
        alpha_y, beta_y : array_like, optional
            The same for the y AOD. Without them the calibration has one axis.
        coupling : tuple of float, optional
            The parameters (ξ0, ξx, ξy) of the coupling, the last two in Hz. By default there is no coupling.

        Returns
        -------
        Calibration
            A calibration that follows these curves.

        Raises
        ------
        AodlabError
            If a frequency is repeated, a value is out of range, or a curve has the wrong length. Also if only one
            curve of the y axis is given, or a coupling without a y axis.

        Examples
        --------
        >>> Calibration.from_curves([80 * MHz, 100 * MHz, 120 * MHz], [0.8, 0.9, 0.8], 0.7, 0.85, 0.75)
        <Calibration: two axes, 80 to 120 MHz, curves>
        """
        frequencies = check_frequencies(frequency)
        order = np.argsort(frequencies)
        frequencies = frequencies[order]
        if len(frequencies) < 2 or not (np.diff(frequencies) > 0).all():
            raise AodlabError("frequency must hold at least two values, and none twice.")
        highest = frequencies[-1]
        if highest < _MIN_FREQUENCY:
            raise AodlabError(f"The frequencies end at {highest:g} Hz. Did you mean {highest:g} * MHz?")
        if (alpha_y is None) != (beta_y is None) or (coupling is not None and alpha_y is None):
            raise AodlabError("A second axis needs both alpha_y and beta_y, and a coupling needs a second axis.")

        grid = _choose_grid(frequencies)
        curves = {}
        for name, values in zip(CURVE_NAMES, (alpha_x, beta_x, alpha_y, beta_y), strict=True):
            if values is not None:
                curves[name] = np.interp(grid, frequencies, check_curve(name, values, len(frequencies))[order])
        return cls(build_dataset(grid, curves, coupling, source="curves"))

    @classmethod
    def combine(cls, x: Calibration, y: Calibration, coupling: Coupling | None = None) -> Calibration:
        """Combine the calibrations of two AODs that were measured one at a time.

        Parameters
        ----------
        x, y : Calibration
            The one-axis calibrations of the x AOD and the y AOD.
        coupling : tuple of float, optional
            The parameters (ξ0, ξx, ξy) of the coupling, the last two in Hz. By default there is no coupling.

        Returns
        -------
        Calibration
            A two-axis calibration over the band that the two have in common. It keeps the warnings of both.

        Raises
        ------
        AodlabError
            If either calibration has two axes, if their bands do not overlap, or if they were measured at different
            full scales of the card.

        Examples
        --------
        >>> x = Calibration.from_curves([80 * MHz, 120 * MHz], 0.85, 0.8)
        >>> y = Calibration.from_curves([82 * MHz, 122 * MHz], 0.88, 0.75)
        >>> Calibration.combine(x, y)
        <Calibration: two axes, 82 to 120 MHz, curves>
        """
        parts = {"x": x, "y": y}
        for name, part in parts.items():
            instance(name, part, Calibration)
            if part.axes != 1:
                raise AodlabError(f"The {name} calibration has two axes already; combine takes one-axis calibrations.")
        low = max(x.band[0], y.band[0])
        high = min(x.band[1], y.band[1])
        if low >= high:
            raise AodlabError(f"The bands, {band_text(x.band)} and {band_text(y.band)}, have nothing in common.")
        full_scales = {part.provenance["full_scale_mv"] for part in (x, y) if "full_scale_mv" in part.provenance}
        if len(full_scales) > 1:
            raise AodlabError(
                f"The calibrations are for different full scales, {min(full_scales):g} and {max(full_scales):g} mV."
            )

        grid = np.linspace(low, high, max(len(x.model.frequency), len(y.model.frequency)))
        parameters = as_axis(x.dataset, "x", grid).assign(as_axis(y.dataset, "y", grid).data_vars)
        warnings = [f"{name}: {warning}" for name, part in parts.items() for warning in part.warnings]
        dataset = assemble(
            parameters,
            coupling,
            source=_combined_source(x, y),
            parent=f"{calibration_digest(x)} {calibration_digest(y)}",
            warnings="\n".join(warnings),
            full_scale_mv=min(full_scales, default=None),
        )
        return cls(dataset)

    def with_coupling(self, coupling: Coupling) -> Calibration:
        """Return a calibration with the same curves and another coupling between the axes.

        Parameters
        ----------
        coupling : tuple of float
            The parameters (ξ0, ξx, ξy) of the coupling, the last two in Hz.

        Returns
        -------
        Calibration
            The new calibration. It keeps the warnings of a fit, but not its uncertainties and residuals.

        Raises
        ------
        AodlabError
            If this calibration has one axis, or if ξ0 ux² uy² leaves the range from −1 to 0.9 within the band. Here ux
            and uy are the distances of a spot's frequencies from ξx and ξy, divided by the width of the band.
        """
        if self.axes == 1:
            raise AodlabError("A one-axis calibration has no coupling.")
        inherited = {key: self.provenance.get(key) for key in ("source", "bench", "seed", "full_scale_mv", "warnings")}
        parameters = parameters_of(self._dataset)
        return Calibration(assemble(parameters, coupling, **inherited, parent=calibration_digest(self)))

    @property
    def axes(self) -> int:
        """The number of calibrated AODs, 1 or 2."""
        return len(self.model.alpha)

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest calibrated frequency, in Hz."""
        return float(self.model.frequency[0]), float(self.model.frequency[-1])

    @property
    def coupling(self) -> Coupling | None:
        """The parameters (ξ0, ξx, ξy) of the coupling, the last two in Hz. It is None for one axis."""
        return self.model.coupling if self.axes == 2 else None

    @property
    def dataset(self) -> xr.Dataset:
        """A copy of the tables of α and β, with the coupling.

        After a fit it also holds their standard errors, such as ``alpha_x_error``, the meter's ``offset``, and the
        held-out ``residual`` of each sample that was used.
        """
        return self._dataset.copy(deep=True)

    @property
    def provenance(self) -> Mapping[str, Any]:
        """A read-only mapping that says when and from what the calibration was made.

        After a fit, ``held_out_95`` is the efficiency within which 95 % of the held-out residuals lie.
        """
        return MappingProxyType(self._dataset.attrs)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the fit gave. They are saved with the calibration."""
        return tuple(str(self._dataset.attrs.get("warnings", "")).splitlines())

    def drive(self, pattern: Pattern, *, power_limit: float = 1.0) -> tuple[Floats, ...]:
        """Compute the rf power that each tone needs in order to give a pattern's light.

        Parameters
        ----------
        pattern : Pattern
            The pattern, which must not be raw. Its trim is applied, if it has one.
        power_limit : float, default 1
            The bench's power limit. It matters only for a balanced pattern, whose harder axis keeps within it.

        Returns
        -------
        tuple of ndarray
            For each axis, the power fraction of each tone.

        Raises
        ------
        AodlabError
            If the pattern is raw, has another number of axes, has a tone outside the band or a negative efficiency, or
            asks for more light than the AODs can give.
        """
        frequency, target = self._check_pattern(pattern)
        total_load = self._total_load(frequency, target)
        if total_load > 1 + _LOAD_TOLERANCE:
            raise AodlabError(unreachable_message("This pattern", pattern.efficiency, total_load, self.axes))
        return tuple(self.model.powers(frequency, target, pattern.balance, positive("power_limit", power_limit, 1)))

    def predict(self, samples: xr.Dataset) -> Floats:
        """Compute the efficiency that the model gives for each calibration sample.

        Parameters
        ----------
        samples : xarray.Dataset
            The variables ``frequency_x`` in Hz and ``power_x`` as a power fraction, with one value for each sample.
            Two axes also need ``frequency_y`` and ``power_y``.

        Returns
        -------
        ndarray
            The efficiency of each sample. The meter's offset is not light, so it is not included.

        Raises
        ------
        AodlabError
            If a variable is missing, a power is not from 0 to 1, a frequency is outside the band, or the samples have
            another number of axes.
        """
        frequency, power, _ = sample_columns(samples, with_efficiency=False)
        if len(frequency) != self.axes:
            raise AodlabError(f"The samples have {len(frequency)} axes, but the calibration has {self.axes}.")
        efficiency = self.model.coupling_factor(*frequency) if self.axes == 2 else np.ones(len(power[0]))
        for axis in range(self.axes):
            self._check_in_band(axis, frequency[axis], "of sample")
            # The model sums over the last dimension, so each sample becomes a row with one tone.
            of_this_axis = self.model.axis_efficiency(axis, frequency[axis][:, None], power[axis][:, None])
            efficiency = efficiency * of_this_axis[:, 0]
        return efficiency

    def reachable(self, span: Pattern | Pair, center: Pair | None = None) -> float:
        """Compute the highest efficiency that the AODs can give to a pattern, or to a spot anywhere in a span.

        The result does not take the bench's power limit or clipping into account.

        Parameters
        ----------
        span : Pattern, float or tuple of float
            A pattern, or the width of a range of frequencies in Hz. A pair gives one width for each axis.
        center : float or tuple of float, optional
            The centre of that range in Hz, or one centre for each axis. The default is the middle of the band. It is
            ignored for a pattern.

        Returns
        -------
        float
            For a pattern, its total efficiency when it is made as bright as possible, or 0 if it is dark. For a span,
            the efficiency that a single spot can reach at every place within it.

        Raises
        ------
        AodlabError
            If the span or a tone is outside the band, or the pattern is raw or has another number of axes.

        Warns
        -----
        AodlabWarning
            If a width is under 1 kHz but not 0, which suggests that its unit is missing or that it is a length.

        Examples
        --------
        >>> calibration = Calibration.from_curves([80 * MHz, 100 * MHz, 120 * MHz], [0.7, 0.9, 0.7], 0.8)
        >>> round(calibration.reachable(20 * MHz), 3)
        0.8
        """
        if isinstance(span, Pattern):
            total_load = self._total_load(*self._check_pattern(span))
            return span.efficiency / total_load**self.axes if total_load else 0.0
        centres = checked_pair("center", sum(self.band) / 2 if center is None else center)
        widths = checked_pair("span", span)
        grids = []
        for axis in range(self.axes):
            half_width = number("span", widths[axis], 0) / 2
            low = centres[axis] - half_width
            high = centres[axis] + half_width
            self._check_in_band(axis, np.array([low, high]), "span's end")
            grids.append(np.linspace(low, high, _SPAN_POINTS))
        for width in set(widths[: self.axes]):
            unit_warnings.check_distance("span", width)
        return float(self.model.peak(*grids).min())

    def save(self, path: PathLike) -> Path:
        """Write the calibration to a NetCDF file, which ``xarray.open_dataset`` can read too.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.

        Returns
        -------
        pathlib.Path
            The path of the file.

        Raises
        ------
        AodlabError
            If the file cannot be written.
        """
        attributes = netcdf.standard_attributes("calibration") | self._dataset.attrs
        return netcdf.save(self._dataset.assign_attrs(attributes), path)

    @classmethod
    def load(cls, path: PathLike) -> Calibration:
        """Read a calibration that `save` wrote.

        Parameters
        ----------
        path : str or path-like
            The NetCDF file.

        Returns
        -------
        Calibration
            The calibration, with its provenance and warnings.

        Raises
        ------
        AodlabError
            If the file cannot be read, or does not hold a valid calibration.

        Examples
        --------
        >>> path = Calibration.from_curves([80 * MHz, 120 * MHz], 0.8, 0.6).save("calibration.nc")
        >>> Calibration.load(path).band
        (80000000.0, 120000000.0)
        """
        dataset = netcdf.load(path, "calibration")
        try:
            return cls(dataset)
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None

    def _check_in_band(self, axis: int, frequency: Floats, item_name: str) -> None:
        """Refuse a frequency outside the band. The message calls it, for example, "x tone 3" if the item is "tone"."""
        low, high = self.band
        in_band = (frequency >= low - BAND_TOLERANCE) & (frequency <= high + BAND_TOLERANCE)
        if not in_band.all():
            index = np.flatnonzero(~in_band)[0]
            where = f"{_AXIS_NAMES[axis]} {item_name} {index} is at"
            raise AodlabError(out_of_band_message(where, frequency[index], "", self.band, "the calibration covers"))

    def _check_pattern(self, pattern: Pattern) -> tuple[list[Floats], list[Floats]]:
        """Check that the model applies to a pattern, and return each axis's frequencies and trimmed efficiencies."""
        instance("pattern", pattern, Pattern)
        if pattern.raw:
            raise AodlabError("This pattern is raw: it holds power fractions already.")
        check_axis_count(len(pattern.axes), self.axes)
        axes = trimmed_axes(pattern)
        for axis, tones in enumerate(axes):
            self._check_in_band(axis, tones.frequency, "tone")
            if tones.efficiency.min(initial=0) < 0:
                raise AodlabError(
                    f"{_AXIS_NAMES[axis]} tone {tones.efficiency.argmin()} has the efficiency "
                    f"{tones.efficiency.min():g}; it must be at least 0."
                )
        return [tones.frequency for tones in axes], [tones.efficiency for tones in axes]

    def _total_load(self, frequency: list[Floats], target: list[Floats]) -> float:
        _, total_load = self.model.loads(frequency, target)
        return float(total_load[0])

    def __repr__(self) -> str:
        return f"<Calibration: {calibration_text(self)}>"

    def _repr_html_(self) -> str:
        grid = np.linspace(*self.band, _SUMMARY_POINTS)
        curves = [(axis, grid / MHz, self.model.alpha_at(axis, grid)) for axis in range(self.axes)]
        plot = html.line_plot_svg(curves, "MHz", "peak efficiency α")
        return html.summary(repr(self)[1:-1], calibration_facts(self), plot)


def _choose_grid(frequencies: Floats) -> Floats:
    """Return an even grid on which to tabulate curves that are given at these sorted frequencies.

    Evenly spaced frequencies are subdivided, which keeps the curves' corners exactly. Others get the finest grid.
    """
    intervals = len(frequencies) - 1
    if rises_evenly(frequencies) and intervals < MAX_POINTS:
        subdivisions = math.ceil((_MIN_POINTS - 1) / intervals)
        points = intervals * subdivisions + 1
    else:
        points = MAX_POINTS
    return np.linspace(frequencies[0], frequencies[-1], points)


def _combined_source(x: Calibration, y: Calibration) -> str:
    """Return the source of a pair, which counts as measured only if both of its parts do."""
    sources = {part.provenance.get("source", "curves") for part in (x, y)}
    if "simulated" in sources:
        return "simulated"
    return "curves" if "curves" in sources else "measured"


def calibration_digest(calibration: Calibration) -> str:
    """Return the SHA-256 hash by which results name this calibration as their parent."""
    return netcdf.digest(calibration.dataset)


def peak_efficiency(calibration: Calibration) -> float:
    """Return the efficiency that a single spot can reach at the best place in the band."""
    grids = [np.linspace(*calibration.band, _SUMMARY_POINTS)] * calibration.axes
    return float(calibration.model.peak(*grids).max())


def calibration_text(calibration: Calibration) -> str:
    """Describe a calibration in one line."""
    source = calibration.provenance.get("source", "curves")
    return f"{_axes_text(calibration.axes)}, {band_text(calibration.band)}, {source}"


def calibration_facts(calibration: Calibration) -> list[tuple[str, str]]:
    """Return the labels and values of the table that summarises a calibration."""
    facts = [("Peak efficiency", f"{100 * peak_efficiency(calibration):.1f} %")]
    for axis_name, beta in zip(_AXIS_NAMES, calibration.model.beta, strict=False):
        facts.append((f"Saturation power, {axis_name}", f"{beta.min():.3f} to {beta.max():.3f}"))
    if calibration.coupling is not None:
        xi0, xi_x, xi_y = calibration.coupling
        dataset = calibration.dataset
        facts.append(("ξ0", _value_with_error(xi0, dataset.get("xi0_error", 0), 1)))
        facts.append(("ξx", _value_with_error(xi_x, dataset.get("xi_x_error", 0), MHz) + " MHz"))
        facts.append(("ξy", _value_with_error(xi_y, dataset.get("xi_y_error", 0), MHz) + " MHz"))
    residual = calibration.provenance.get("held_out_95")
    if isinstance(residual, float):
        facts.append(("Held-out residuals", f"95 % within ±{100 * residual:.2f} %"))
    facts.append(("Made", str(calibration.provenance.get("created", ""))))
    return facts + [("Warning", warning) for warning in calibration.warnings]


def _value_with_error(value: float, error: Any, unit: float) -> str:
    text = f"{value / unit:.2f}"
    return f"{text} ± {float(error) / unit:.2f}" if float(error) else text


def _axes_text(axes: int) -> str:
    return "one axis" if axes == 1 else "two axes"


def check_axis_count(requested: int, calibrated: int) -> None:
    """Refuse a pattern or a sequence that does not have as many axes as the calibration."""
    if requested != calibrated:
        advice = "Give it y tones: with none, no light passes the second AOD." if requested == 1 else "Leave out y."
        raise AodlabError(
            f"The request has {_axes_text(requested)}, but the calibration has {_axes_text(calibrated)}. {advice}"
        )


def out_of_band_message(where: str, frequency: float, when: str, band: tuple[float, float], band_source: str) -> str:
    """Return the message for a frequency that lies outside a band.

    It reads "<where> <frequency><when>; <band_source> <band>", as in "x tone 7 is at 124 MHz; the calibration covers
    80 to 122 MHz". A frequency that would be near the band in another unit gets a hint.
    """
    low, high = band
    limits = f"{band_source} {band_text(band)}."
    for unit, unit_name in ((MHz, "MHz"), (1e3, "kHz"), (1e9, "1e9")):
        if low / 2 <= frequency * unit <= high * 2:
            hint = f"Frequencies are in Hz: did you mean {frequency:g} * {unit_name}?"
            return f"{where} {frequency:g} Hz{when}; {limits} {hint}"
    nearest_edge = min(band, key=lambda edge: abs(edge - frequency))
    megahertz, _ = format_distinct(frequency / MHz, nearest_edge / MHz, 5)
    return f"{where} {megahertz} MHz{when}; {limits}"


def unreachable_message(subject: str, efficiency: float, total_load: float, axes: int) -> str:
    """Return the message for a request whose total load is above 1. It names the light that can be reached."""
    requested, reachable = format_distinct(100 * efficiency, 100 * efficiency / total_load**axes)
    aods = "AOD" if axes == 1 else "AODs"
    return f"{subject} asks for {requested} % of the light; at these frequencies the {aods} can give {reachable} %."
