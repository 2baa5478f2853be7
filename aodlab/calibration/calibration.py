"""A calibrated pair of AODs, or a single one."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base import html, netcdf
from aodlab.base.arguments import instance, number, positive, real_array, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import MHz, band_text, format_distinct
from aodlab.calibration.model import Model
from aodlab.calibration.samples import columns_of
from aodlab.patterns.pattern import Pair, Pattern, pair, trimmed_axes

MIN_POINTS, MAX_POINTS = 256, 8193
Coupling = tuple[float, float, float]


class Calibration:
    """The peak efficiency α(ν) and saturation power β(ν) of each axis, and the coupling between the axes.

    Make one with `fit`, `Calibration.from_curves` or `Calibration.load`. It never changes afterwards.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        instance("dataset", dataset, xr.Dataset)
        names = "xy" if "alpha_y" in dataset or "beta_y" in dataset else "x"
        for name in ["frequency", *(f"{curve}_{a}" for a in names for curve in ("alpha", "beta"))]:
            if name not in dataset.variables or dataset[name].dims != ("frequency",):
                raise AodlabError(f"The calibration has no {name} along frequency.")
        self._data = dataset.copy(deep=True)
        frequency = _curve("frequency", dataset["frequency"], None)
        if not 2 <= len(frequency) <= MAX_POINTS or not _even(frequency):
            raise AodlabError(f"A calibration's frequencies must rise in even steps, and number 2 to {MAX_POINTS:,}.")
        alpha, beta = (
            np.array([_curve(f"{c}_{a}", dataset[f"{c}_{a}"], frequency) for a in names]) for c in ("alpha", "beta")
        )
        middle = float(frequency.mean())
        coupling = (0.0, middle, middle)
        if names == "xy":
            coupling = _coupling([dataset[k].values if k in dataset else None for k in ("xi0", "xi_x", "xi_y")])
        self.model = Model(frequency, alpha, beta, coupling)
        worst = coupling[0] * np.prod([np.abs(self.model.distance(a, frequency)).max() ** 2 for a in (0, 1)])
        if not -1 < worst < 0.9:
            raise AodlabError(
                f"The coupling {coupling} gives ξ0 u² v² = {worst:.3g} in a corner of the band; it must stay between "
                "−1 and 0.9. ξx and ξy are in Hz."
            )
        self._offset = number("offset", dataset["offset"].values) if "offset" in dataset else 0.0

    @classmethod
    def from_curves(
        cls,
        frequency: ArrayLike,
        alpha_x: ArrayLike,
        beta_x: ArrayLike,
        alpha_y: ArrayLike | None = None,
        beta_y: ArrayLike | None = None,
        coupling: Coupling | None = None,
    ) -> "Calibration":
        """A calibration from α and β at each `frequency` (Hz), joined by straight lines.

        β is a power fraction. `coupling` is (ξ0, ξx, ξy), the last two in Hz.
        """
        hertz = _curve("frequency", frequency, None)
        order = np.argsort(hertz)
        if len(hertz) < 2 or not (np.diff(hertz[order]) > 0).all():
            raise AodlabError("frequency must hold at least two values, and none twice.")
        if hertz.max() < 1e4:
            raise AodlabError(f"The frequencies end at {hertz.max():g} Hz. Did you mean {hertz.max():g} * MHz?")
        if (alpha_y is None) != (beta_y is None) or (coupling is not None and alpha_y is None):
            raise AodlabError("A second axis needs both alpha_y and beta_y, and a coupling needs a second axis.")
        steps = len(hertz) - 1
        keeps_corners = _even(hertz[order]) and steps < MAX_POINTS
        points = steps * -(-(MIN_POINTS - 1) // steps) + 1 if keeps_corners else MAX_POINTS
        grid = np.linspace(hertz.min(), hertz.max(), points)
        given = {"alpha_x": alpha_x, "beta_x": beta_x, "alpha_y": alpha_y, "beta_y": beta_y}
        curves = {
            k: np.interp(grid, hertz[order], _curve(k, v, hertz)[order]) for k, v in given.items() if v is not None
        }
        return cls(tables(grid, curves, coupling, source="curves"))

    @classmethod
    def combine(cls, x: "Calibration", y: "Calibration", coupling: Coupling | None = None) -> "Calibration":
        """A pair from two one-axis calibrations, over the band that they share."""
        for name, part in (("x", x), ("y", y)):
            instance(name, part, Calibration)
            if part.axes != 1:
                raise AodlabError(f"The {name} calibration has two axes already; combine takes one-axis calibrations.")
        low, high = max(x.band[0], y.band[0]), min(x.band[1], y.band[1])
        if low >= high:
            raise AodlabError(f"The bands, {band_text(x.band)} and {band_text(y.band)}, have nothing in common.")
        scales = {part.provenance["full_scale_mv"] for part in (x, y) if "full_scale_mv" in part.provenance}
        if len(scales) > 1:
            raise AodlabError(
                f"The calibrations are for different full scales, {min(scales):g} and {max(scales):g} mV."
            )
        grid = np.linspace(low, high, max(len(x.model.frequency), len(y.model.frequency)))
        names = ("alpha_x", "beta_x", "alpha_y", "beta_y")
        curves = dict(zip(names, (*x.model.curves(0, grid), *y.model.curves(0, grid)), strict=True))
        sources = {part.provenance.get("source", "curves") for part in (x, y)}
        source = next((s for s in ("simulated", "curves") if s in sources), "measured")
        parents = f"{digest(x)} {digest(y)}"
        notes = "\n".join(f"{name}: {note}" for name, part in (("x", x), ("y", y)) for note in part.warnings)
        return cls(
            tables(
                grid,
                curves,
                coupling,
                source=source,
                parent=parents,
                warnings=notes,
                full_scale_mv=min(scales, default=None),
            )
        )

    def with_coupling(self, coupling: Coupling) -> "Calibration":
        """The same curves with another (ξ0, ξx, ξy)."""
        if self.axes == 1:
            raise AodlabError("A one-axis calibration has no coupling.")
        curves = {k: self._data[k].values for k in ("alpha_x", "beta_x", "alpha_y", "beta_y")}
        kept = {k: self.provenance.get(k) for k in ("source", "bench", "seed", "full_scale_mv", "warnings")}
        return Calibration(
            tables(self.model.frequency, curves, coupling, **kept, parent=digest(self)).assign(offset=self._offset)
        )

    @property
    def axes(self) -> int:
        return len(self.model.alpha)

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and highest calibrated frequency, in Hz."""
        return float(self.model.frequency[0]), float(self.model.frequency[-1])

    @property
    def coupling(self) -> Coupling | None:
        """(ξ0, ξx, ξy), or None for one axis."""
        return self.model.coupling if self.axes == 2 else None

    @property
    def dataset(self) -> xr.Dataset:
        """A copy of the tables; after a fit, with their uncertainties and the held-out residuals."""
        return self._data.copy(deep=True)

    @property
    def provenance(self) -> Mapping[str, Any]:
        """When and from what the calibration was made, and how well it fitted."""
        return MappingProxyType(self._data.attrs)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the fit warned of."""
        return tuple(str(self._data.attrs.get("warnings", "")).splitlines())

    def _check_band(self, axis: int, frequency: Floats, item: str) -> None:
        low, high = self.band
        outside = np.flatnonzero(~((frequency >= low - 1e-3) & (frequency <= high + 1e-3)))
        if outside.size:
            where = f"{'xy'[axis]} {item} {outside[0]} is at"
            raise AodlabError(
                out_of_band_message(where, frequency[outside[0]], "", self.band, "the calibration covers")
            )

    def _targets(self, pattern: Pattern) -> tuple[list[Floats], list[Floats]]:
        instance("pattern", pattern, Pattern)
        if pattern.raw:
            raise AodlabError("This pattern is raw: it holds power fractions already.")
        check_axes(len(pattern.axes), self.axes)
        for axis, tones in enumerate(trimmed_axes(pattern)):
            self._check_band(axis, tones.frequency, "tone")
            if tones.efficiency.min(initial=0) < 0:
                raise AodlabError(
                    f"{'xy'[axis]} tone {tones.efficiency.argmin()} has the efficiency {tones.efficiency.min():g}; "
                    "it must be at least 0."
                )
        return [t.frequency for t in trimmed_axes(pattern)], [t.efficiency for t in trimmed_axes(pattern)]

    def _load(self, pattern: Pattern) -> float:
        return float(self.model.loads(*self._targets(pattern))[1][0])

    def drive(self, pattern: Pattern) -> tuple[Floats, ...]:
        """The power fractions that give `pattern`, one array an axis."""
        load = self._load(pattern)
        if load > 1 + 1e-9:
            raise AodlabError(unreachable_message("This pattern", pattern.efficiency, load, self.axes))
        return tuple(self.model.powers(*self._targets(pattern)))

    def predict(self, samples: xr.Dataset) -> Floats:
        """The efficiency of each single-tone sample. The meter's offset is no light, and is left out."""
        frequency, power, _ = columns_of(samples, measured=False)
        if len(frequency) != self.axes:
            raise AodlabError(f"The samples have {len(frequency)} axes, but the calibration has {self.axes}.")
        light = self.model.cross_term(*frequency) if self.axes == 2 else np.ones(len(power[0]))
        for axis in range(self.axes):
            self._check_band(axis, frequency[axis], "of sample")
            light = light * self.model.axis_efficiency(axis, frequency[axis][:, None], power[axis][:, None])[:, 0]
        return light

    def reachable(self, span: Pattern | Pair, center: Pair | None = None) -> float:
        """The most light, as a share of the input, that the AODs can give.

        For a pattern, that is its total at full brightness. For a span in Hz (one value, or an (x, y) pair), it is
        what a single spot can have everywhere within the span, about `center` or the middle of the band.
        """
        if isinstance(span, Pattern):
            load = self._load(span)
            return span.efficiency / load**self.axes if load else 0.0
        lines = []
        middles = pair("center", sum(self.band) / 2 if center is None else center)
        for axis, (width, middle) in enumerate(list(zip(pair("span", span), middles, strict=True))[: self.axes]):
            ends = middle + number("span", width, 0) * np.array([-0.5, 0.5])
            self._check_band(axis, ends, "span's end")
            lines.append(np.linspace(ends[0], ends[1], 513))
        return float(self.model.peak(*lines).min())

    def save(self, path: PathLike) -> Path:
        """Write the calibration as NetCDF."""
        return netcdf.save(self._data.assign_attrs(netcdf.standard_attributes("calibration") | self._data.attrs), path)

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Read what `save` wrote."""
        data = netcdf.load(path, "calibration")
        try:
            return cls(data)
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None

    def __repr__(self) -> str:
        return f"<Calibration: {calibration_text(self)}>"

    def _repr_html_(self) -> str:
        grid = np.linspace(*self.band, 129)
        curves = [(axis, grid / MHz, self.model.curves(axis, grid)[0]) for axis in range(self.axes)]
        return html.summary(
            repr(self)[1:-1], calibration_facts(self), html.line_plot_svg(curves, "MHz", "peak efficiency α")
        )


def digest(calibration: Calibration) -> str:
    """The SHA-256 by which results name it as their parent."""
    return netcdf.digest(calibration.dataset)


def peak_efficiency(calibration: Calibration) -> float:
    """Of a single spot, at the best place."""
    lines = [np.linspace(*calibration.band, 129)] * calibration.axes
    return float(calibration.model.peak(*lines).max())


def calibration_text(calibration: Calibration) -> str:
    axes = "two axes" if calibration.axes == 2 else "one axis"
    return f"{axes}, {band_text(calibration.band)}, {calibration.provenance.get('source', 'curves')}"


def calibration_facts(calibration: Calibration) -> list[tuple[str, str]]:
    facts = [("Peak efficiency", f"{100 * peak_efficiency(calibration):.1f} %")]
    for name, beta in zip("xy", calibration.model.beta, strict=False):
        facts.append((f"Saturation power, {name}", f"{beta.min():.3f} to {beta.max():.3f}"))
    data = calibration.dataset
    parts = (("ξ0", "xi0", 1, ""), ("ξx", "xi_x", MHz, " MHz"), ("ξy", "xi_y", MHz, " MHz"))
    for (symbol, name, unit, suffix), value in zip(parts, calibration.coupling or (), strict=False):
        error = float(data.get(f"{name}_error", 0))
        uncertainty = f" ± {error / unit:.2f}" if error else ""
        facts.append((symbol, f"{value / unit:.2f}{uncertainty}{suffix}"))
    if isinstance(residual := calibration.provenance.get("held_out_95"), float):
        facts.append(("Held-out residuals", f"95 % within ±{100 * residual:.2f} %"))
    facts.append(("Made", str(calibration.provenance.get("created", ""))))
    return facts + [("Warning", note) for note in calibration.warnings]


def tables(frequency: Floats, curves: Mapping[str, Floats], coupling: Coupling | None, **provenance: Any) -> xr.Dataset:
    """The stored form of a calibration."""
    meaning = {"alph": "peak efficiency", "beta": "saturation power, as a fraction of the card's full scale"}
    data = xr.Dataset(
        {k: ("frequency", v, {"units": "1", "long_name": meaning[k[:4]]}) for k, v in curves.items()},
        coords={"frequency": ("frequency", frequency, {"units": "Hz"})},
        attrs=netcdf.standard_attributes("calibration", **provenance),
    )
    if "alpha_y" in curves:
        values = (0.0, frequency.mean(), frequency.mean()) if coupling is None else _coupling(coupling)
        for name, value, unit in zip(("xi0", "xi_x", "xi_y"), values, ("1", "Hz", "Hz"), strict=True):
            data[name] = ((), value, {"units": unit})
    return data


def check_axes(asked: int, calibrated: int) -> None:
    if asked != calibrated:
        advice = "Give it y tones: with none, no light passes the second AOD." if asked == 1 else "Leave out y."
        raise AodlabError(
            f"This has {('one axis', 'two axes')[asked - 1]}, but the calibration has {calibrated}. {advice}"
        )


def out_of_band_message(where: str, frequency: float, when: str, band: tuple[float, float], whose: str) -> str:
    shown = format_distinct(frequency / MHz, min(band, key=lambda edge: abs(edge - frequency)) / MHz, 5)[0] + " MHz"
    hint = ""
    for unit, name in ((MHz, "MHz"), (1e3, "kHz"), (1e9, "1e9")):
        if band[0] / 2 <= frequency * unit <= band[1] * 2 and not hint:
            shown, hint = f"{frequency:g} Hz", f" Frequencies are in Hz: did you mean {frequency:g} * {name}?"
    return f"{where} {shown}{when}; {whose} {band_text(band)}.{hint}"


def unreachable_message(what: str, light: float, load: float, axes: int) -> str:
    asked, most = format_distinct(100 * light, 100 * light / load**axes)
    return f"{what} asks for {asked} % of the light; at these frequencies the AOD{'s' * (axes - 1)} can give {most} %."


def _even(frequency: Floats) -> bool:
    steps = np.diff(frequency)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _coupling(values: Any) -> Coupling:
    if not np.iterable(values) or len(three := list(values)) != 3:
        raise AodlabError(f"coupling must be (xi0, xi_x, xi_y), not {short_repr(values)}.")
    return number("xi0", three[0], -1e6, 1e6), positive("xi_x", three[1], 1e12), positive("xi_y", three[2], 1e12)


def _curve(name: str, values: Any, frequency: Floats | None) -> Floats:
    array = real_array(name, values)
    if frequency is not None and array.ndim == 0:
        array = np.full(len(frequency), array)
    if array.ndim != 1 or (frequency is not None and len(array) != len(frequency)):
        raise AodlabError(f"{name} has the shape {array.shape}; it must hold one value for each frequency.")
    low, high = (1e-9, 1e12) if frequency is None else (1e-6, 1e4)
    bad = np.flatnonzero(~((array >= low) & (array <= high)))
    if bad.size:
        raise AodlabError(f"{name}[{bad[0]}] is {array[bad[0]]:g}; it must be from {low:g} to {high:g}.")
    return array
