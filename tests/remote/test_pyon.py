"""The parsers, against Python's own printing and against anything at all."""

import json

import numpy as np
import pytest
from helpers import array
from hypothesis import given, settings
from hypothesis import strategies as st

from aodlab import AodlabError, Engine
from aodlab.remote import calls, methods, wire
from aodlab.remote.pyon import PYON_1, PYON_2

LEAVES = st.none() | st.booleans() | st.integers(-(10**20), 10**20) | st.floats(allow_nan=False) | st.text(max_size=8)
KEYS = st.sampled_from(["x", "y", "frequency", "efficiency", "segments", "duration", "phase", "raw", "a'\"\\"])
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=4) | st.tuples(inner) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=15,
)
PIECES = [*"[](){},:\"'\\ -.eb1", "nparray", "npscalar", '"<f8"', '"|O"', 'b"AAAAAAAAAAA="', "null", "9" * 70, "1e999"]
PIECES += ['{"__jsonclass__":', '["nparray",', '["tuple",', '["set",', '["dict",', '["slice",', "OrderedDict"]


@given(VALUES)
def test_values_arrive_as_they_were_written(value):
    assert PYON_1.decode(repr(value)) == value
    assert PYON_2.decode(json.dumps(value)) == json.loads(json.dumps(value))
    assert PYON_1.decode(PYON_1.encode(value)) == value == PYON_2.decode(PYON_2.encode(value))


def test_arrays_are_numbers_or_booleans():
    wanted = [[True, False, True], [False, True, True]]
    assert PYON_1.decode('nparray((2, 3), "|b1", b"AQABAAEB")').tolist() == wanted
    assert PYON_2.decode('{"__jsonclass__": ["nparray", [[2, 3], "|b1", "AQABAAEB"]]}').tolist() == wanted
    assert PYON_1.decode('npscalar("<i4", b"AwAAAA==")') == 3
    for line in (
        'nparray((1,), "|O", b"AAAAAAAAAAA=")',
        'nparray((9,), "<f8", b"AAAAAAAAAAA=")',
        'nparray((0, 999999999), "<f8", b"")',
    ):
        with pytest.raises(AodlabError):
            PYON_1.decode(line)


@settings(max_examples=20 * settings().max_examples)
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=14).map("".join))
def test_any_line_gives_a_value_or_a_clear_refusal(line):
    for encoding in (PYON_1, PYON_2):
        try:
            value = encoding.decode(line)
        except AodlabError:
            continue
        assert isinstance(value, list | tuple | set | dict | str | bytes | int | float | np.ndarray | None)


def test_any_arguments_get_a_reply_and_a_refusal_leaves_the_light_alone():
    names = sorted(set(calls.METHODS) - {"terminate", "wait"})
    with Engine() as engine:
        own = methods.RemoteMethods(methods.ServerState(engine), lambda: False, pytest.fail)
        arguments = st.lists(VALUES | st.just(wire.pattern_to_wire(array(2))), max_size=5)

        @settings(max_examples=5 * settings().max_examples)
        @given(st.sampled_from(names), arguments, st.sampled_from([PYON_1, PYON_2]))
        def call(name, given, encoding):
            before = engine.latest
            line = encoding.encode({"action": "call", "name": name, "args": given})
            reply = encoding.decode(calls.answer(own, line, encoding, "a test"))
            if reply["status"] != "ok":
                assert engine.latest is before and reply["exception"]["aodlab"] in ("AodlabError", "TypeError")

        call()
        assert engine.stats.running
