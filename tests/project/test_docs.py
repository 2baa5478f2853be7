"""The manual's examples run, page by page, and its example module loads."""

import os
import re
import runpy
import tomllib

import pytest
from helpers import ROOT, command, finished, python

from aodlab import Bench

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    names = runpy.run_path("example.py")
    if "engine" in names:
        assert names["engine"].stats.clipped == 0
        names["engine"].close()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    assert not [to for to in re.findall(r"\]\(([^)#]+)", page.read_text()) if not (page.parent / to).exists()]


@pytest.mark.parametrize("file", sorted((ROOT / "docs" / "benches").iterdir()), ids=lambda p: p.name)
def test_the_example_benches_load(file):
    assert Bench.load(file).is_simulated == (file.stem == "simulated")


def test_a_module_appears_and_a_broken_one_stops_nothing(tmp_path):
    page = ROOT / "docs" / "modules.md"
    groups = tomllib.loads(blocks(page, "toml")[0])["project"]["entry-points"]
    groups["aodlab.generators"] |= {"broken": "no_such_package:thing", "circle": "shaker:shake"}
    groups["aodlab.procedures"] = {"broken": "shaker:shake", "depth": "shaker:depth"}
    procedure = "\nfrom aodlab import modules, notebooks\ndepth = modules.Procedure(notebooks.FOLDER / 'array.ipynb')"
    (tmp_path / "shaker.py").write_text(blocks(page, "python")[0] + procedure)
    (tmp_path / "shaker-1.dist-info").mkdir()
    (tmp_path / "shaker-1.dist-info" / "METADATA").write_text("Name: shaker\nVersion: 1\n")
    lines = [f"[{group}]\n" + "".join(f"{k} = {v}\n" for k, v in entries.items()) for group, entries in groups.items()]
    (tmp_path / "shaker-1.dist-info" / "entry_points.txt").write_text("".join(lines))
    installed = os.environ | {"PYTHONPATH": str(tmp_path)}

    listed = command("run", "--list", env=installed)
    assert listed.returncode == 0 and "'broken' (shaker:shake) is broken" in listed.stderr
    assert (
        all(f"{name}: " in listed.stdout for name in ("depth", "raster", "transport", "validate"))
        and "tones = 50" in listed.stdout
    )
    code = """
        from aodlab import Engine
        from aodlab.widgets import SequencePanel
        panel = SequencePanel(Engine())
        print(panel._note.value)
        titles = [title for title, _ in panel._kind.options]
        panel._kind.index = titles.index("Shake")
        panel._add.click()
        print(titles, panel.sequence)
    """
    output = finished(python(code, env=installed))
    assert all(words in output for words in ("no_such_package", "name is taken", "'Circle'", "20 segments, 1 ms"))
