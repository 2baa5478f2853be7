"""Decides which column of a file has which role, such as ``frequency_x``, ``amplitude_x`` or ``light``."""

from collections.abc import Mapping
from typing import NamedTuple

from aodlab.base.arguments import choice, short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.calibration.files.advice import Column, ColumnAdviser, equivalent_roles
from aodlab.calibration.files.headings import Heading, guess_heading, names_quantity, parse_heading, stated_unit
from aodlab.calibration.files.source import ColumnSource, format_names
from aodlab.calibration.files.units import WATT_UNITS, normalise

_RF_ROLES = ("frequency_x", "power_x", "amplitude_x", "frequency_y", "power_y", "amplitude_y")
_OPTICAL_ROLES = ("efficiency", "light", "monitor")


class AssignedColumn(NamedTuple):
    """A column's index and its normalised unit, which is an empty string if it is unknown."""

    column: int
    unit: str


class ColumnRoles:
    """The roles of a source's columns.

    The columns that the user passed come first. Headings that name their quantity fill the roles that are left, and
    headings that only suggest one are the last resort.

    Attributes
    ----------
    assigned : dict
        The column for each role that has one.
    passed : Mapping
        The argument ``columns`` as the user passed it.
    adviser : ColumnAdviser
        The writer of advice for error messages.
    """

    def __init__(self, source: ColumnSource, passed: Mapping[str, Column]) -> None:
        self._headings = source.headings
        self._width = source.width
        self._treat_y_as_x = False
        self.passed = passed
        self.adviser = ColumnAdviser(passed)
        self.assigned: dict[str, AssignedColumn] = {}
        self._assign_passed_columns()
        self._assign_explicit_headings()
        self._assign_suggestive_headings()

    def label(self, role: str) -> str:
        """Return the name by which messages call the column that has this role."""
        return self._column_label(self.assigned[role].column)

    def heading(self, role: str) -> str:
        """Return the heading of the column that has this role, or an empty string if there are no headings."""
        return self._headings[self.assigned[role].column] if self._headings else ""

    def required_roles(self) -> list[str]:
        """Return the roles that supply the frequencies, the powers and the efficiency. Refuse if one is missing."""
        variables = ["frequency_x", "power_x"]
        if self._has_axis("y"):
            variables += ["frequency_y", "power_y"]
        variables.append("efficiency")
        roles = []
        for variable in variables:
            role = self._assigned_equivalent(variable)
            if role is None:
                context = f"among {format_names(self._headings)}" if self._headings else "and the file has no headings"
                raise AodlabError(
                    f"There is no column for {variable} {context}. Give its heading, or its index from 0. "
                    + self.adviser.instructions(variable, "column")
                )
            roles.append(role)
        return roles

    def _column_label(self, index: int) -> str:
        """Return a column's quoted heading, or its index if the heading does not identify it."""
        heading = self._headings[index] if self._headings else ""
        is_unique = bool(heading) and self._headings.count(heading) == 1
        return repr(heading if is_unique else index)

    def _assigned_equivalent(self, role: str) -> str | None:
        """Return the assigned role that supplies the same variable as this one, if there is one."""
        return next((other for other in equivalent_roles(role) if other in self.assigned), None)

    def _has_axis(self, axis: str) -> bool:
        return any(role.endswith(f"_{axis}") for role in self.assigned)

    def _unassigned_headings(self) -> dict[int, str]:
        taken = {assigned.column for assigned in self.assigned.values()}
        return {index: text for index, text in enumerate(self._headings) if index not in taken}

    def _role_of(self, heading: Heading) -> str:
        if heading.quantity in _OPTICAL_ROLES:
            return heading.quantity
        axis = "y" if heading.axis == "y" and not self._treat_y_as_x else "x"
        return f"{heading.quantity}_{axis}"

    def _assign_passed_columns(self) -> None:
        for role, column in self.passed.items():
            choice("a column's role", role, (*_RF_ROLES, *_OPTICAL_ROLES))
            self.assigned[role] = self._locate(column)
        for role in self.assigned:
            duplicates = [other for other in equivalent_roles(role) if other in self.assigned]
            if len(duplicates) > 1:
                raise AodlabError(f"columns gives both {' and '.join(duplicates)}; keep one.")

    def _locate(self, column: Column) -> AssignedColumn:
        """Find a column that the user passed. Unless a unit came with it, its heading supplies one."""
        location: object = column
        unit = None
        if isinstance(column, tuple | list) and len(column) == 2:
            location, unit = column
        index = self._find_heading(location) if isinstance(location, str) else location
        if not isinstance(index, int) or not 0 <= index < self._width:
            raise AodlabError(f"There is no column {short_repr(index)}; the table has columns 0 to {self._width - 1}.")
        if unit is None:
            return AssignedColumn(index, stated_unit(self._headings[index]) if self._headings else "")
        return AssignedColumn(index, normalise(str(unit)))

    def _find_heading(self, wanted: str) -> int:
        """Return the index of a heading. If none matches exactly, letter case and punctuation are ignored."""
        matches = [index for index, text in enumerate(self._headings) if text == wanted]
        if not matches:
            matches = [index for index, text in enumerate(self._headings) if normalise(text) == normalise(wanted)]
        if len(matches) != 1:
            hint = suggestion(wanted, self._headings) if self._headings and not matches else "Give its index, from 0."
            raise AodlabError(f"{len(matches) or 'No'} columns are called {wanted!r}. {hint}")
        return matches[0]

    def _assign_explicit_headings(self) -> None:
        """Assign the columns whose headings name a frequency, an rf level or an efficiency."""
        parsed = {
            index: heading for index, text in self._unassigned_headings().items() if (heading := parse_heading(text))
        }
        # A file that describes only the y AOD is read as one axis, which is always called x.
        user_named_an_axis = self._has_axis("x") or self._has_axis("y")
        all_are_y = all(heading.axis == "y" for heading in parsed.values() if heading.quantity != "efficiency")
        self._treat_y_as_x = all_are_y and not user_named_an_axis

        settled_by_user = [other for role in self.assigned for other in equivalent_roles(role)]
        for index, heading in parsed.items():
            role = self._role_of(heading)
            may_be_light = heading.unit in WATT_UNITS
            if role in settled_by_user or may_be_light:
                continue
            column = AssignedColumn(index, heading.unit)
            if rival_role := self._assigned_equivalent(role):
                raise self._ambiguity_error(rival_role, role, column)
            self.assigned[role] = column

    def _assign_suggestive_headings(self) -> None:
        """Assign the columns whose headings only suggest a quantity, where no other column supplies it."""
        candidates: dict[str, list[AssignedColumn]] = {}
        for index, text in self._unassigned_headings().items():
            if heading := guess_heading(text):
                candidates.setdefault(self._role_of(heading), []).append(AssignedColumn(index, heading.unit))
        for role in (*_RF_ROLES, "light", "monitor"):
            if role not in candidates or self._assigned_equivalent(role) or not self._may_guess(role, candidates):
                continue
            first, *others = candidates[role]
            self.assigned[role] = first
            if others:
                raise self._ambiguity_error(role, role, others[0])

    def _may_guess(self, role: str, candidates: Mapping[str, list[AssignedColumn]]) -> bool:
        """Return whether the other columns make it plausible that the file has a column with this role."""
        if role == "light":
            return self._assigned_equivalent("power_x") is not None  # Otherwise a column in watts may be the rf.
        if role == "monitor":
            return "light" in self.assigned
        if role.endswith("_y") and not self._has_axis("y"):
            return "frequency_y" in candidates and ("power_y" in candidates or "amplitude_y" in candidates)
        return True

    def _ambiguity_error(self, assigned_role: str, new_role: str, new_column: AssignedColumn) -> AodlabError:
        """Return the error for two columns that could supply the same variable."""
        rivals = ((assigned_role, self.assigned[assigned_role]), (new_role, new_column))
        labels = [self._column_label(rival.column) for _, rival in rivals]
        variable = assigned_role.replace("amplitude", "power")
        message = f"Both {labels[0]} and {labels[1]} could be {variable}."

        # If no other column holds the light, a power without a unit probably does.
        unitless_powers = [rival for role, rival in rivals if role.startswith("power") and not rival.unit]
        has_light = self._assigned_equivalent("light") is not None
        has_efficiency_heading = any(names_quantity(text, "efficiency") for text in self._headings)
        if unitless_powers and not has_light and not has_efficiency_heading:
            label = self._column_label(unitless_powers[0].column)
            advice = self.adviser.argument_with_units("light", label)
            return AodlabError(f"{message} If {label} is the light, pass {advice}.")
        keep_assigned = self.adviser.argument(assigned_role, labels[0], unit="")
        keep_new = self.adviser.argument(new_role, labels[1], unit="")
        return AodlabError(f"{message} Pass {keep_assigned} or {keep_new}.")
