"""Runs the tests that matter most for a build of the core, on Linux or Windows, against the installed package.

Any arguments go to pytest. If they name tests, by paths that start with "tests", those are run instead.
"""

import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TESTS = (
    "tests/project/test_platforms.py",
    "tests/synthesis/test_synthesis.py",
    "tests/engine/test_contract.py",
    "tests/engine/test_engine.py",
    "tests/engine/test_threads.py",
    "tests/hardware/test_spectrum.py",
    "tests/hardware/test_spectrum_sequencer.py",
)

if __name__ == "__main__":
    options = [word for word in sys.argv[1:] if not word.startswith("tests")]
    named_tests = [word for word in sys.argv[1:] if word.startswith("tests")]
    tests = [str(ROOT / test) for test in named_tests or TESTS]
    sys.exit(pytest.main(["-q", "--tb=short", "-p", "no:cacheprovider", *options, *tests]))
