import tomllib

from helpers import ROOT

from aodlab.base.extras import PACKAGES


def test_errors_name_the_packages_that_the_extras_install():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {name: tuple(packages) for name, packages in extras.items() if name not in ("dev", "labscript")} == PACKAGES
