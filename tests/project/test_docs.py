"""Tests that the manual's examples run, and that the files which it names exist."""

import os
import re
import runpy
import tomllib

import pytest
import yaml
from helpers import ROOT, run_command, start_python, wait_for_output

from aodlab import Bench

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
SOURCE_FOLDERS = ("aodlab", "widgets", "notebooks", "tests", "docs", "binder", ".ci")
# A source path is written as code, and ends in a slash or in the suffix of a source file.
SOURCE_PATH = re.compile(r"`(?:python )?([\w./-]+(?:/|\.(?:py|pyi|cpp|hpp|cu|cuh|js|css|md)))[` ]")
# The manual also names these paths, which users create.
USER_PATHS = {"shaker.py", "runs/"}


def code_blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def page_name(page):
    return page.name


@pytest.fixture(scope="module")
def source_paths():
    """The path of every source file and folder, with a slash before it and, for a folder, after it."""
    paths = [ROOT / folder for folder in SOURCE_FOLDERS]
    paths += [path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*")]
    return [f"/{path.relative_to(ROOT)}/" if path.is_dir() else f"/{path.relative_to(ROOT)}" for path in paths]


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")], ids=page_name)
def test_examples_run_without_clipping(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(code_blocks(page, "python")))
    variables = runpy.run_path("example.py")
    if "engine" in variables:
        assert variables["engine"].stats.clipped == 0
        variables["engine"].close()


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_linked_files_exist(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_named_source_paths_exist(page, source_paths):
    """A page may leave out the start of a path, as in ``loop/phases.cpp``."""
    named = set(SOURCE_PATH.findall(page.read_text())) - USER_PATHS
    missing = [name for name in named if not any(path.endswith(f"/{name}") for path in source_paths)]
    assert not missing


def test_every_figure_is_shown_on_a_page():
    text = "".join(page.read_text() for page in PAGES)
    figures = [path.name for path in (DOCS / "figures").iterdir() if path.suffix in (".png", ".svg")]
    assert not [name for name in figures if f"figures/{name})" not in text]


def test_the_citation_names_the_current_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert citation["version"] == project["version"]


@pytest.mark.parametrize("file", sorted((DOCS / "benches").iterdir()), ids=lambda file: file.name)
def test_example_bench_files_load(file):
    assert Bench.load(file).is_simulated == (file.stem == "simulated")


def install_example_module(folder):
    """Install the module of modules.md in a folder, with a procedure and some faulty entry points added."""
    page = DOCS / "modules.md"
    procedure = "\nfrom aodlab import modules, notebooks\ndepth = modules.Procedure(notebooks.FOLDER / 'array.ipynb')"
    (folder / "shaker.py").write_text(code_blocks(page, "python")[0] + procedure)

    groups = tomllib.loads(code_blocks(page, "toml")[0])["project"]["entry-points"]
    groups["aodlab.generators"] |= {"broken": "no_such_package:thing", "circle": "shaker:shake"}
    groups["aodlab.procedures"] = {"broken": "shaker:shake", "depth": "shaker:depth"}
    lines = []
    for group, entry_points in groups.items():
        lines.append(f"[{group}]\n")
        lines += [f"{name} = {target}\n" for name, target in entry_points.items()]

    metadata = folder / "shaker-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: shaker\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("".join(lines))


def test_the_example_module_loads_beside_broken_ones(tmp_path):
    install_example_module(tmp_path)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT / "tests")])}

    listing = run_command("run", "--list", env=environment)
    assert listing.returncode == 0
    assert "'broken' (shaker:shake) is broken" in listing.stderr
    assert all(f"{name}: " in listing.stdout for name in ("depth", "raster", "transport", "validate"))
    assert "tones = 50" in listing.stdout

    code = """
        from aodlab import Engine
        from aodlab.widgets import SequencePanel
        from panel_user import PanelUser
        panel = SequencePanel(Engine())
        user = PanelUser(panel)
        print(user.text, user.control("Step").options)
        user.press("Clear")
        user.add_step("Shake in x")
        print(panel.sequence)
    """
    output = wait_for_output(start_python(code, env=environment))
    assert all(words in output for words in ("no_such_package", "name is taken", "'Circle'", "20 segments, 1 ms"))
