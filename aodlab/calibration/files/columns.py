"""Decides what each column of a table is, and brings it to Hz, power fractions and efficiencies."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from aodlab.base.arguments import choice, instance, short_repr, suggestion
from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import Floats
from aodlab.calibration.files.advice import Adviser, Column, roles_like
from aodlab.calibration.files.headings import VOLTS, WATTS, Heading, guess, recognise, squeeze, stated_unit, to_si

_ROLES = (
    *(f"{quantity}_{axis}" for axis in "xy" for quantity in ("frequency", "power", "amplitude")),
    *("efficiency", "light", "monitor"),
)
_MOST_EFFICIENCY = 2  # a reference reading may be lower than the light, but not by more
RELATIVE = "relative to the largest reading"


class Source(Protocol):
    headings: list[str]  # empty if there are none
    width: int

    @property
    def cells(self) -> int: ...

    def numbers(self, columns: list[int]) -> list[tuple[Floats, bool]]:
        """For each column its values, NaN where a cell is no number, and whether the cells end in a percent sign."""

    def place(self, row: int) -> str:
        """Where a person finds that row."""


class Scales(NamedTuple):
    full_scale_mv: float | None
    reference_power: float | None


class _Choice(NamedTuple):
    column: int
    unit: str


def samples_in(source: Source, given: Mapping[str, Column], scales: Scales) -> tuple[dict[str, Floats], bool]:
    """The Dataset's variables, and whether the efficiency is only relative."""
    instance("columns", given, Mapping)
    reader = _Reader(source, given, scales)
    return reader.variables(), reader.relative


class _Reader:
    def __init__(self, source: Source, given: Mapping[str, Column], scales: Scales) -> None:
        self.relative = False
        self._source = source
        self._scales = scales
        self._given = given
        self._advise = Adviser(given)
        self._chosen = {choice("column", role, _ROLES): self._locate(column) for role, column in given.items()}
        for role in self._chosen:
            if len(alike := [other for other in roles_like(role) if other in self._chosen]) > 1:
                raise AodlabError(f"columns gives both {' and '.join(alike)}; keep one.")
        self._adopt_named()
        self._adopt_guessed()

    def _label(self, index: int) -> str:
        headings = self._source.headings
        is_unique = bool(headings) and headings[index] and headings.count(headings[index]) == 1
        return repr(headings[index] if is_unique else index)

    def _role(self, like: str) -> str | None:
        return next((role for role in roles_like(like) if role in self._chosen), None)

    def _free(self) -> dict[int, str]:
        taken = {chosen.column for chosen in self._chosen.values()}
        return {index: name for index, name in enumerate(self._source.headings) if index not in taken}

    def _locate(self, column: Column) -> _Choice:
        headings, width = self._source.headings, self._source.width
        where, unit = column if isinstance(column, tuple | list) and len(column) == 2 else (column, None)
        if isinstance(where, str):
            matches = [i for i, name in enumerate(headings) if name == where]
            matches = matches or [i for i, name in enumerate(headings) if squeeze(name) == squeeze(where)]
            if len(matches) != 1:
                hint = suggestion(where, headings) if headings and not matches else "Give its index, from 0."
                raise AodlabError(f"{len(matches) or 'No'} columns are called {where!r}. {hint}")
            where = matches[0]
        if not isinstance(where, int) or not 0 <= where < width:
            raise AodlabError(f"There is no column {short_repr(where)}; the table has columns 0 to {width - 1}.")
        if unit is None:
            return _Choice(where, stated_unit(headings[where]) if headings else "")
        return _Choice(where, squeeze(str(unit)))

    def _adopt_named(self) -> None:
        """Columns whose headings name a frequency, an rf level or an efficiency."""
        headings = {index: known for index, name in self._free().items() if (known := recognise(name))}
        given = [other for role in self._chosen for other in roles_like(role)]
        of_an_axis = [known for known in headings.values() if known.quantity != "efficiency"]
        has_x = any(role.endswith("_x") for role in given) or any(known.axis != "y" for known in of_an_axis)
        self._only_y = not has_x and not any(role.endswith("_y") for role in given)
        for index, known in headings.items():
            role = self._role_of(known)
            if role in given or known.unit in WATTS:  # watts may be light as well as rf
                continue
            if rival := self._role(role):
                raise self._two_of(rival, role, _Choice(index, known.unit))
            self._chosen[role] = _Choice(index, known.unit)

    def _role_of(self, known: Heading) -> str:
        if known.quantity in ("efficiency", "light", "monitor"):
            return known.quantity
        return f"{known.quantity}_{'x' if self._only_y else known.axis or 'x'}"

    def _two_of(self, role: str, other_role: str, other: _Choice) -> AodlabError:
        pairs = ((role, self._chosen[role]), (other_role, other))
        first, second = (self._label(one.column) for _, one in pairs)
        message = f"Both {first} and {second} could be {roles_like(role)[-1] if '_' in role else role}."
        bare = [one for name, one in pairs if name.startswith("power") and not one.unit]
        has_light = self._role("light") or any(
            (known := recognise(name)) and known.quantity == "efficiency" for name in self._source.headings
        )
        if bare and not has_light:
            label = self._label(bare[0].column)
            return AodlabError(f"{message} If {label} is the light, pass {self._advise.with_units('light', label)}.")
        ways = (self._advise.columns(name, self._label(one.column), "") for name, one in pairs)
        return AodlabError(f"{message} Pass {' or '.join(ways)}.")

    def _adopt_guessed(self) -> None:
        """Less telling headings count only where nothing else gives that quantity."""
        guessed: dict[str, list[_Choice]] = {}
        for index, name in self._free().items():
            if known := guess(name):
                guessed.setdefault(self._role_of(known), []).append(_Choice(index, known.unit))
        for role in (*_ROLES[:-3], "light", "monitor"):
            options = guessed.get(role, [])
            has_rf = self._role("power_x") is not None
            wanted = {"light": has_rf, "monitor": "light" in self._chosen}.get(role, True)
            if role.endswith("_y") and not any(one.endswith("_y") for one in self._chosen):
                wanted = "frequency_y" in guessed and ("power_y" in guessed or "amplitude_y" in guessed)
            if not (options and wanted) or self._role(role):
                continue
            self._chosen[role] = options[0]
            if len(options) > 1:
                raise self._two_of(role, role, options[1])

    def _required(self) -> list[str]:
        axes = "xy" if any(role.endswith("_y") for role in self._chosen) else "x"
        roles = []
        for wanted in (*(f"{quantity}_{axis}" for axis in axes for quantity in ("frequency", "power")), "efficiency"):
            role = self._role(wanted)
            if role is None:
                headings = self._source.headings
                seen = f"among {brief_list(headings)}" if headings else "and the file has no headings"
                raise AodlabError(
                    f"There is no column for {wanted} {seen}. Give its heading, or its index from 0. "
                    + self._advise.for_target(wanted, "column")
                )
            roles.append(role)
        if "light" not in roles and ("monitor" in self._chosen or self._scales.reference_power):
            label = self._label(self._chosen["efficiency"].column)
            raise AodlabError(
                f"{label} is an efficiency already, which takes no monitor and no reference_power. Leave those out, "
                f"or if it is the light itself, pass {self._advise.with_units('light', label)}."
            )
        return roles + ["monitor"] * ("monitor" in self._chosen)

    def variables(self) -> dict[str, Floats]:
        roles = self._required()
        values = {}
        read = self._source.numbers([self._chosen[role].column for role in roles])
        for role, (column, in_percent) in zip(roles, read, strict=True):
            values[role] = np.where(np.abs(column) < 1e100, column, np.nan)
            if in_percent:
                self._chosen[role] = self._chosen[role]._replace(unit="%")
        found = {}
        for role in roles:
            if role == "light":
                found["efficiency"] = self._efficiency(values["light"], values.get("monitor"))
            elif role != "monitor":
                found[role.replace("amplitude", "power")] = self._converted(role, values[role])
        return found

    def _converted(self, role: str, values: Floats) -> Floats:
        index, unit = self._chosen[role]
        label = self._label(index)
        name = self._source.headings[index] if self._source.headings else ""
        known = recognise(name)
        if role.startswith("power") and known and known.quantity == "amplitude":
            role = role.replace("power", "amplitude")
        is_a_bare_factor = not known and guess(name) is not None and unit in ("", "%")
        if role.startswith("power") and is_a_bare_factor and role not in self._given:
            raise AodlabError(
                f"{label} could be a factor on the rf amplitude or on its power. {self._advise.for_target(role, label)}"
            )
        if role.startswith("power") and role not in self._given and "level" in squeeze(name) and unit in ("", "%"):
            amplitude = self._advise.columns(role.replace("power", "amplitude"), label, repr(unit or "fraction"))
            warn(f"{label} is taken as a share of the rf power. If it is one of the amplitude, pass {amplitude}.")
        return to_si(role, label, values, unit, self._scales.full_scale_mv, self._advise)

    def _efficiency(self, light: Floats, monitor: Floats | None) -> Floats:
        unit = self._chosen["light"].unit
        label = self._label(self._chosen["light"].column)
        reference = self._scales.reference_power
        if not (light > 0).any():
            raise AodlabError(f"{label} has no reading above 0. If the detector inverts, change the sign in the file.")
        if monitor is not None:
            monitor = np.where(monitor > 0, monitor, np.nan)
            if np.isnan(monitor).all():
                raise AodlabError(f"The monitor {self._label(self._chosen['monitor'].column)} has no reading above 0.")
        if reference:
            if unit not in WATTS:
                raise AodlabError(
                    f"reference_power is in watts, but {label} is {f'in {unit}' if unit else 'in no stated unit'}. "
                    f"Pass {self._advise.columns('light', label)}, where unit is W, mW, uW or nW; for a photodiode's "
                    "volts, leave reference_power out."
                )
            drift = 1 if monitor is None else monitor / np.nanmedian(monitor)
            share = np.asarray(light * WATTS[unit] / reference / drift)
            if _typical(share) > _MOST_EFFICIENCY:
                raise AodlabError(
                    f"{label} reaches {np.nanmax(light) * WATTS[unit]:.3g} W, but reference_power is {reference:g} W."
                )
            return share
        if monitor is not None:
            light = light / monitor
            units = unit, self._chosen["monitor"].unit
            scale = next((sizes[units[0]] / sizes[units[1]] for sizes in (WATTS, VOLTS) if set(units) <= set(sizes)), 0)
            scale = scale or float(units[0] == units[1] or not all(units))
            if scale and _typical(scale * light) <= _MOST_EFFICIENCY:  # otherwise it sees only a share of the beam
                return scale * light
        self.relative = True
        return np.asarray(light / np.max(light, initial=1e-300, where=np.isfinite(light)))


def _typical(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, 90)) if finite.size else 0.0


def brief_list(names: list[str]) -> str:
    most = 12
    return str(names[:most]).replace("]", ", …]") if len(names) > most else str(names)
