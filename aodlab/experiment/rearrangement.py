"""The transport step, and the text in which its target is stored.

The text has a word for each row of sites, in the order of the y tones. "#" is a site to fill, and "." is any other.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, plural, us
from aodlab.experiment.trap_values import DEFAULT_TRAP_VALUES
from aodlab.patterns.generators import random_occupancy
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask, central_target, plan_transport

_DEFAULT_TARGET_SHARE = 0.35  # of the sites
RECORDED_VALUES = (*DEFAULT_TRAP_VALUES, "power_limit")
# These values of a step are taken from the trap if they are 0. A scan's range is then suggested from these numbers.
TYPICAL_PACE = {"speed": 0.01 * MHz / us, "ramp": 50 * us}


def site_shape(sites: Pattern) -> tuple[int, int]:
    """Return the number of rows and of columns."""
    return (1 if sites.y is None else len(sites.y), len(sites.x))


def mask_text(mask: Mask) -> str:
    return " ".join("".join("#" if is_set else "." for is_set in row) for row in mask)


def target_mask(text: str, sites: Pattern) -> Mask:
    """Return the target that a text describes. An empty text stands for a block in the middle of the sites."""
    rows, columns = site_shape(sites)
    words = text.split()
    if not words:
        return central_target((rows, columns), _DEFAULT_TARGET_SHARE)
    if set("".join(words)) - {"#", "."}:
        raise AodlabError('A target consists of "#" and ".", with a space between its rows.')
    if [len(word) for word in words] != [columns] * rows:
        raise AodlabError(
            f"The target is for {len(words[0])} × {len(words)} sites, but there are {columns} × {rows}. Paint it again."
        )
    return np.array([[character == "#" for character in word] for word in words])


def append_transport(sequence: Sequence, loading: float, seed: int, target: str, **values: Any) -> Sequence:
    """Append the moves that fill a target on the sites of the sequence's last pattern, from a random loading."""
    sites = sequence.end
    occupancy = random_occupancy(sites, loading, seed)
    plan = plan_transport(sites, occupancy, target_mask(target, sites), **_planner_options(values))
    if not plan.filled:
        raise AodlabError(f"This loading is {plural(plan.missing, 'atom')} short of filling the target.")
    return sequence + plan.sequence


def transport_code(sequence: Sequence, loading: float, seed: int, target: str, **values: Any) -> str:
    sites = sequence.end
    arguments = {name: repr(value) for name, value in _planner_options(values).items()}
    if "trap" in arguments:
        arguments["trap"] = f"Trap(efficiency={values['efficiency']!r}, **{_recorded_trap(values)!r})"
    keywords = ", ".join(f"{name}={code}" for name, code in arguments.items())
    return (
        f"occupancy = np.random.default_rng({abs(seed)}).random({site_shape(sites)}) < {loading!r}\n"
        f"target = [[site == '#' for site in row] for row in {mask_text(target_mask(target, sites))!r}.split()]\n"
        f"sequence += plan_transport(sequence.end, occupancy, target, {keywords}).sequence"
    )


def with_setup(values: Mapping[str, Any], trap_values: Mapping[str, float], power_limit: float) -> dict[str, Any]:
    """Return a step's values with a record of the trap and the bench, so that it gives the same moves everywhere."""
    return {**values, **trap_values, "power_limit": power_limit}


def depends_on_trap(values: Mapping[str, Any]) -> bool:
    return 0 in (values["speed"], values["ramp"])


def is_for_another_trap(values: Mapping[str, Any], trap_values: Mapping[str, float]) -> bool:
    return depends_on_trap(values) and _recorded_trap(values) != trap_values


def find_safe_pace(values: Mapping[str, Any], sites: Pattern) -> None:
    """Do the part of a step's planning that can take seconds. The trap caches the result."""
    empty = np.zeros(site_shape(sites), bool)
    plan_transport(sites, empty, empty, **_planner_options(values))


def _recorded_trap(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: values[name] for name in DEFAULT_TRAP_VALUES if name in values}


def _planner_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of ``plan_transport`` for a step."""
    options = {name: values[name] for name in ("discard", "power_limit") if name in values}
    typed = {name: values[name] for name in ("efficiency", "speed", "ramp")}
    if not depends_on_trap(values):
        return options | typed
    if values["ramp"]:
        raise AodlabError("The safe speed needs the safe fade. Set the fade to 0, or give a speed too.")
    trap_values = _recorded_trap(values)
    if len(trap_values) < len(DEFAULT_TRAP_VALUES):
        raise AodlabError("A speed or fade of 0 needs a trap, and this step has none. Choose it and press Update.")
    from aodlab.atoms import Trap

    trap = Trap(efficiency=values["efficiency"], **trap_values)
    if values["speed"]:
        return options | typed | {"ramp": 1 / trap.axial_frequency}  # Trap.pace gives the same fade.
    return options | {"trap": trap}
