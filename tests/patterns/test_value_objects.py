"""Patterns, tones, segments and sequences as values: their equality, reprs, copies and visible attributes."""

import copy
import dataclasses
import pickle
import re

import numpy as np
import pytest
from helpers import FORMATS, array

from aodlab import MHz, Pattern, Segment, Sequence, Tones, render, us
from aodlab.patterns import plan_transport

OWN_PHASES = array(3).with_phases("narahashi")
INHERITED_PHASES = OWN_PHASES.scaled(1)
TRIMMED = dataclasses.replace(OWN_PHASES, trim=((1, 1.1, 1), (1, 1, 1)))


def pickled(protocol):
    return lambda value: pickle.loads(pickle.dumps(value, protocol))  # noqa: S301 - the test wrote these bytes itself


COPIERS = {"copy": copy.copy, "deepcopy": copy.deepcopy, "pickle 4": pickled(4), "pickle 5": pickled(5)}
VALUES = {
    "tones": Tones([[90 * MHz, MHz]], 0.1, 1.0),
    "inherited tones": INHERITED_PHASES.x,
    "pattern without phases": array(3),
    "pattern with own phases": OWN_PHASES,
    "pattern with inherited phases": INHERITED_PHASES,
    "segment": Segment(us, Tones(90 * MHz, 0.1, 1.0), INHERITED_PHASES.y),
    "empty sequence": Sequence.start(OWN_PHASES),
    "sequence": Sequence.start(OWN_PHASES).hold(us).move(TRIMMED, us).hold(us).ramp(0, 0),
    "transport sequence": plan_transport(array(3), np.eye(3), np.eye(3)[::-1]).sequence,
}


def all_tones(value):
    """Return every Tones object that a user can reach from the value."""
    if isinstance(value, Tones):
        return [value]
    if isinstance(value, Sequence):
        return [tones for part in (*value, value.end) for tones in part.axes]
    return list(value.axes)


def test_equal_patterns_that_play_differently_have_different_reprs(calibration):
    def render_after_a_hold(pattern):
        playing = Sequence.start(array(3).with_phases("optimised")).hold(1.234 * us)
        return render(playing + Sequence.start(pattern).hold(us), calibration)

    assert OWN_PHASES == INHERITED_PHASES
    assert hash(OWN_PHASES) == hash(INHERITED_PHASES)
    assert not np.array_equal(render_after_a_hold(OWN_PHASES), render_after_a_hold(INHERITED_PHASES))
    assert repr(OWN_PHASES) != repr(INHERITED_PHASES)
    assert repr(OWN_PHASES.x) != repr(INHERITED_PHASES.x)


@pytest.mark.parametrize(
    ("pattern", "ending"),
    [
        (array(3), "30 % of the light"),
        (OWN_PHASES, "light, with phases that restart playing tones"),
        (INHERITED_PHASES, "light, with phases for new tones only"),
        (TRIMMED, "trimmed, with phases to which playing tones are steered"),
        (Pattern(array(3).x, INHERITED_PHASES.y), "x with no phases, y with phases for new tones only"),
    ],
)
def test_a_pattern_shows_how_its_phases_are_applied(pattern, ending):
    assert repr(pattern).endswith(f"{ending}>")
    assert ending in pattern._repr_html_()


@pytest.mark.parametrize("copier", COPIERS.values(), ids=COPIERS)
@pytest.mark.parametrize("value", VALUES.values(), ids=VALUES)
def test_a_copy_is_equal_and_read_only_and_keeps_its_phase_rules(value, copier):
    duplicate = copier(value)
    assert duplicate == value
    assert [tones.phase_rule for tones in all_tones(duplicate)] == [tones.phase_rule for tones in all_tones(value)]
    for tones in all_tones(duplicate):
        for values in (tones.frequency, tones.efficiency, tones.phase):
            if values is not None:
                with pytest.raises(ValueError, match="read-only"):
                    values[0] = 0
    attribute = {Tones: "frequency", Pattern: "x", Segment: "x", Sequence: "duration"}[type(value)]
    with pytest.raises(AttributeError):
        setattr(duplicate, attribute, None)


@pytest.mark.parametrize(
    ("value", "documented_fields"), [(TRIMMED, {"x"}), (INHERITED_PHASES, {"x"}), (VALUES["sequence"], set())]
)
def test_tab_completion_shows_only_public_names(value, documented_fields):
    value._repr_html_()  # Anything that is computed lazily and cached would show from now on.
    listing = (FORMATS / "public.txt").read_text()
    public = set(re.findall(rf"^aodlab\.{type(value).__name__}\.(\w+)", listing, re.MULTILINE))
    # Tab completion hides the names that begin with an underscore.
    completions = {name for name in dir(value) if not name.startswith("_")}
    assert completions == public | documented_fields
