"""The transport step, and the text in which its target is stored.

The text has a word for each row of sites, in the order of the y tones. "#" is a site to fill, and "." is any other.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.units import plural
from aodlab.patterns.generators import random_occupancy
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask, central_target, plan_transport

_DEFAULT_TARGET_SHARE = 0.35  # of the sites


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


def append_transport(sequence: Sequence, loading: float, seed: int, target: str, **options: Any) -> Sequence:
    """Append the moves that fill a target on the sites of the sequence's last pattern, from a random loading."""
    sites = sequence.end
    plan = plan_transport(sites, random_occupancy(sites, loading, seed), target_mask(target, sites), **options)
    if not plan.filled:
        raise AodlabError(f"This loading is {plural(plan.missing, 'atom')} short of filling the target.")
    return sequence + plan.sequence


def transport_code(sequence: Sequence, loading: float, seed: int, target: str, **options: Any) -> str:
    sites = sequence.end
    keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return (
        f"occupancy = np.random.default_rng({abs(seed)}).random({site_shape(sites)}) < {loading!r}\n"
        f"target = [[site == '#' for site in row] for row in {mask_text(target_mask(target, sites))!r}.split()]\n"
        f"sequence += plan_transport(sequence.end, occupancy, target, {keywords}).sequence"
    )


def needs_safe_pace(values: Mapping[str, Any]) -> bool:
    return 0 in (values["speed"], values["ramp"])


def with_safe_pace(values: Mapping[str, Any], sites: Pattern, trap_values: Mapping[str, float]) -> dict[str, Any]:
    """Replace a step's speed or ramp of 0 by the one that is safe for a trap. This can take seconds."""
    from aodlab.atoms import Trap

    pitches = np.concatenate([np.abs(np.diff(tones.frequency)) for tones in sites.axes])
    if not pitches.size:
        raise AodlabError("A transport needs at least two sites.")
    trap = Trap(efficiency=values["efficiency"], **trap_values)
    empty = np.zeros(site_shape(sites), bool)
    plan_transport(sites, empty, empty, trap=trap)  # This refuses sites that are too close together for the trap.
    speed, ramp = trap.pace(float(pitches.min()))
    return {**values, "speed": values["speed"] or _round_down(speed), "ramp": values["ramp"] or float(f"{ramp:.3g}")}


def _round_down(value: float) -> float:
    """Round towards zero, to three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / unit) * unit
