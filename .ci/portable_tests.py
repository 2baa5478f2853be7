"""Runs the tests that matter most for a build of the core, on Linux or Windows, against the installed package.

Any arguments go to pytest in the place of those tests, with paths relative to the checkout.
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
    arguments = [str(ROOT / word) if word.startswith("tests") else word for word in sys.argv[1:] or TESTS]
    sys.exit(pytest.main(["-q", "--tb=short", "-p", "no:cacheprovider", *arguments]))
