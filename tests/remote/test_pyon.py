"""Tests of both PYON encodings, against Python's own formatting and against random input."""

import json

import numpy as np
import pytest
from helpers import array
from hypothesis import given, settings
from hypothesis import strategies as st

from aodlab import AodlabError, Engine
from aodlab.remote import dispatch
from aodlab.remote.methods import RemoteMethods
from aodlab.remote.pyon import PYON_1, PYON_2
from aodlab.remote.serialisation import pattern_to_wire
from aodlab.remote.server_state import ServerState

LEAVES = st.none() | st.booleans() | st.integers(-(10**20), 10**20) | st.floats(allow_nan=False) | st.text(max_size=8)
KEYS = st.sampled_from(["x", "y", "frequency", "efficiency", "segments", "duration", "phase", "raw", "a'\"\\"])
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=4) | st.tuples(inner) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=15,
)
FRAGMENTS = [
    *"[](){},:\"'\\ -.eb1",
    "nparray",
    "npscalar",
    '"<f8"',
    '"|O"',
    'b"AAAAAAAAAAA="',
    "null",
    "9" * 70,
    "1e999",
]
FRAGMENTS += ['{"__jsonclass__":', '["nparray",', '["tuple",', '["set",', '["dict",', '["slice",', "OrderedDict"]


@given(VALUES)
def test_decoding_recovers_the_encoded_value(value):
    assert PYON_1.decode(repr(value)) == value
    assert PYON_2.decode(json.dumps(value)) == json.loads(json.dumps(value))
    assert PYON_1.decode(PYON_1.encode(value)) == value == PYON_2.decode(PYON_2.encode(value))


def test_only_valid_arrays_of_numbers_or_booleans_are_decoded():
    expected = [[True, False, True], [False, True, True]]
    assert PYON_1.decode('nparray((2, 3), "|b1", b"AQABAAEB")').tolist() == expected
    assert PYON_2.decode('{"__jsonclass__": ["nparray", [[2, 3], "|b1", "AQABAAEB"]]}').tolist() == expected
    assert PYON_1.decode('npscalar("<i4", b"AwAAAA==")') == 3
    for line in (
        'nparray((1,), "|O", b"AAAAAAAAAAA=")',
        'nparray((9,), "<f8", b"AAAAAAAAAAA=")',
        'nparray((0, 999999999), "<f8", b"")',
    ):
        with pytest.raises(AodlabError):
            PYON_1.decode(line)


@settings(max_examples=20 * settings().max_examples)
@given(st.lists(st.sampled_from(FRAGMENTS) | st.text(max_size=2), max_size=14).map("".join))
def test_any_line_gives_a_plain_value_or_an_aodlab_error(line):
    for encoding in (PYON_1, PYON_2):
        try:
            value = encoding.decode(line)
        except AodlabError:
            continue
        assert isinstance(value, list | tuple | set | dict | str | bytes | int | float | np.ndarray | None)


def test_any_arguments_get_a_reply_and_a_refusal_leaves_the_light_alone():
    names = sorted(set(dispatch.METHODS) - {"terminate", "wait"})
    with Engine() as engine:
        methods = RemoteMethods(ServerState(engine), lambda: False, pytest.fail)
        argument_lists = st.lists(VALUES | st.just(pattern_to_wire(array(2))), max_size=5)

        @settings(max_examples=5 * settings().max_examples)
        @given(st.sampled_from(names), argument_lists, st.sampled_from([PYON_1, PYON_2]))
        def call(name, arguments, encoding):
            before = engine.latest
            line = encoding.encode({"action": "call", "name": name, "args": arguments})
            reply = encoding.decode(dispatch.handle_call(methods, line, encoding, "a test"))
            if reply["status"] != "ok":
                assert engine.latest is before and reply["exception"]["aodlab"] in ("AodlabError", "TypeError")

        call()
        assert engine.stats.running
