"""The packages that error messages ask the user to install."""

import tomllib

from helpers import ROOT

from aodlab.base.extras import PACKAGES


def test_the_listed_packages_match_the_extras_in_pyproject():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    hardware_extras = {name: tuple(packages) for name, packages in extras.items() if name not in ("dev", "labscript")}
    assert hardware_extras == PACKAGES
