"""Tests each way of installing aodlab, in a fresh environment. They install the last commit, not the working tree."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from browser import TOKEN, chromium, jupyterlab, run_all
from helpers import ROOT

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


def run(*arguments, **options):
    subprocess.run([str(argument) for argument in arguments], check=True, **options)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    run("git", "clone", "--quiet", ROOT, folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "sdist", "git", "binder"])
def test_a_fresh_install_calibrates_and_opens_the_workbench(clone, tmp_path, source):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    bin_folder = tmp_path / "env" / "bin"
    if source == "binder":
        run("binder/postBuild", cwd=clone, env=os.environ | {"PATH": f"{bin_folder}:{os.environ['PATH']}"})
        config = json.loads((tmp_path / "env/etc/jupyter/jupyter_lab_config.json").read_text())
        assert (clone / config["LabApp"]["default_url"].removeprefix("/lab/tree/")).is_file()
    elif source == "git":
        run(bin_folder / "pip", "install", "--quiet", f"git+{clone.as_uri()}")
    else:
        run(sys.executable, "-m", "build", f"--{source}", "--outdir", tmp_path / "dist", clone)
        run(bin_folder / "pip", "install", "--quiet", *(tmp_path / "dist").iterdir())
    run(bin_folder / "aodlab", "run", "calibrate", "-p", "samples", 1000, "--out", "run", cwd=tmp_path)
    assert (tmp_path / "run" / "calibration.nc").exists()
    run(
        bin_folder / "python",
        "-c",
        "from aodlab.synthesis import cuda; assert '__global__' in cuda.source()",
        cwd=tmp_path,
    )
    with chromium() as (page, problems), jupyterlab(tmp_path / "lab", [bin_folder / "aodlab"]) as address:
        page.goto(f"{address}/?token={TOKEN}")
        run_all(page)
        page.get_by_text("Simulated camera").wait_for()
        assert not problems


def test_without_a_compiler_the_message_says_what_to_install(clone, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    (tmp_path / "tools").mkdir()
    for tool in ("/usr/bin/uname", "/bin/sh"):
        (tmp_path / "tools" / Path(tool).name).symlink_to(tool)
    environment = os.environ | {"PATH": str(tmp_path / "tools"), "CXX": "/no/c++"}
    process = subprocess.run(
        [tmp_path / "env/bin/pip", "install", "--no-deps", clone], env=environment, capture_output=True, text=True
    )
    assert process.returncode and "apt install g++" in " ".join((process.stdout + process.stderr).split())
