"""A notebook's parameters from the command line and from files."""

import nbformat
import pytest
from helpers import command

from aodlab import AodlabError
from aodlab.reports import notebooks, parameters

CELL = 'spacings = [1.0]\nband = (-1, 2)\nlimits = {}\nname = ""\nrate = 1e6\nfree = None\non = False'
KNOWN = notebooks.parameters(
    nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL, metadata={"tags": ["parameters"]})])
)
WANTED = {"spacings": [0.5, 7e5], "band": (8, 9), "limits": {"a": [None, True]}, "name": "007", "rate": 2e6, "on": True}


def test_lists_tuples_and_dicts_arrive_as_such(tmp_path):
    typed = ["[0.5, 7e5]", "(8, 9)", "{'a': [None, true]}", "007", "2e6", "yes"]
    (tmp_path / "p.yaml").write_text(
        "spacings:\n  - 0.5\n  - 7e5\nband: [8, 9]\nlimits: {a: [~, true]}\nname: 007\nrate: 2e6\non: yes", "utf-16"
    )
    (tmp_path / "p.json").write_text(
        '{\t"spacings": [0.5, 7e5], "band": [8, 9], "limits": {"a": [null, true]}, "name": "007", "rate": 2000000,'
        '"on": true}'
    )
    for given in (dict(zip(WANTED, typed, strict=True)), *map(parameters.from_file, tmp_path.iterdir())):
        assert repr(parameters.converted(given, KNOWN)) == repr(WANTED)
    assert parameters.converted({"name": "[1]", "free": "(1,)"}, KNOWN) == {"name": "[1]", "free": (1,)}


@pytest.mark.parametrize(
    "given",
    [{"spacings": "0.5"}, {"spacings": "[1 + 1]"}, {"free": "[open('x')]"}, {"rate": "[1]"}, {"free": "[" * 99}],
)
def test_what_is_no_plain_value_of_the_right_kind_is_refused(given):
    with pytest.raises(AodlabError, match="The parameter"):
        parameters.converted(given, KNOWN)


@pytest.mark.parametrize("text", ["a: !!python/name:os.getcwd", "a: 1\na: 2", "- 1", "a: &x [*x]", "a: [1"])
def test_so_is_such_a_file(text):
    with pytest.raises(AodlabError, match="cannot be read as parameters"):
        parameters.from_yaml(text, "p.yaml")


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "p.yaml").write_text("name: стол", "cp1251")
    with pytest.raises(AodlabError, match="Save it as UTF-8"):
        parameters.from_file(tmp_path / "p.yaml")


@pytest.mark.notebooks
def test_a_tuple_reaches_the_kernel_as_one(tmp_path):
    cells = [nbformat.v4.new_code_cell(CELL, metadata={"tags": ["parameters"]}), nbformat.v4.new_code_cell("band")]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "mine.ipynb")
    command("run", "mine.ipynb", "-p", "band", "(8, 9)", "--out", "out", cwd=tmp_path)
    done = nbformat.read(tmp_path / "out" / "notebook.ipynb", 4)
    assert done.cells[-1].outputs[0].data["text/plain"] == "(8, 9)"
