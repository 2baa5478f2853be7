"""The examples in the docstrings of the public API run, and print what they say."""

import doctest
import inspect

import numpy as np
import pytest
from public_api import exported_objects, result_classes

import aodlab

DOCUMENTED = {name: value for name, value in (*exported_objects(), *result_classes()) if callable(value)}
EXAMPLES = [
    test
    for name, value in DOCUMENTED.items()
    for test in doctest.DocTestFinder().find(value, name, module=inspect.getmodule(value), globs={})
    if test.examples
]
MAIN_NAMES = (
    *(f"aodlab.{name}" for name in ("Bench", "Calibration", "Engine", "Pattern", "Sequence", "Tones")),
    *(f"aodlab.Sequence.{step}" for step in ("hold", "move", "ramp", "steer", "wait_for_trigger")),
    *(f"aodlab.Engine.{method}" for method in ("show", "glide", "submit", "check")),
)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"np": np} | {name: getattr(aodlab, name) for name in aodlab.__all__}
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)


def test_the_main_classes_and_steps_have_examples():
    assert set(MAIN_NAMES) <= {example.name for example in EXAMPLES}
