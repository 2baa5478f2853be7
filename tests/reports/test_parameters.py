"""A notebook's parameters from the command line and from files."""

import nbformat
import pytest
from helpers import run_command

from aodlab import AodlabError
from aodlab.reports import notebooks, parameters

DEFAULTS = 'spacings = [1.0]\nband = (-1, 2)\nlimits = {}\nname = ""\nrate = 1e6\nfree = None\non = False'


def make_notebook(*sources):
    """Return a notebook with the parameters cell, followed by these code cells."""
    parameters_cell = nbformat.v4.new_code_cell(DEFAULTS, metadata={"tags": ["parameters"]})
    return nbformat.v4.new_notebook(cells=[parameters_cell, *map(nbformat.v4.new_code_cell, sources)])


KNOWN = notebooks.read_parameters(make_notebook())


def test_values_take_the_types_of_their_defaults_from_text_yaml_and_json(tmp_path):
    expected = {
        "spacings": [0.5, 7e5],
        "band": (8, 9),
        "limits": {"a": [None, True]},
        "name": "007",
        "rate": 2e6,
        "on": True,
    }
    command_line = {
        "spacings": "[0.5, 7e5]",
        "band": "(8, 9)",
        "limits": "{'a': [None, true]}",
        "name": "007",
        "rate": "2e6",
        "on": "yes",
    }
    (tmp_path / "p.yaml").write_text(
        "spacings:\n  - 0.5\n  - 7e5\nband: [8, 9]\nlimits: {a: [~, true]}\nname: 007\nrate: 2e6\non: yes", "utf-16"
    )
    (tmp_path / "p.json").write_text(
        '{\t"spacings": [0.5, 7e5], "band": [8, 9], "limits": {"a": [null, true]}, "name": "007", "rate": 2000000,'
        '"on": true}'
    )
    for given in (command_line, parameters.from_file(tmp_path / "p.yaml"), parameters.from_file(tmp_path / "p.json")):
        # Comparing the reprs also tells 2 from 2.0.
        assert repr(parameters.convert_values(given, KNOWN)) == repr(expected)
    assert parameters.convert_values({"name": "[1]", "free": "(1,)"}, KNOWN) == {"name": "[1]", "free": (1,)}


@pytest.mark.parametrize(
    "given",
    [{"spacings": "0.5"}, {"spacings": "[1 + 1]"}, {"free": "[open('x')]"}, {"rate": "[1]"}, {"free": "[" * 99}],
)
def test_expressions_and_values_of_the_wrong_kind_are_refused(given):
    with pytest.raises(AodlabError, match="The parameter"):
        parameters.convert_values(given, KNOWN)


@pytest.mark.parametrize("text", ["a: !!python/name:os.getcwd", "a: 1\na: 2", "- 1", "a: &x [*x]", "a: [1"])
def test_yaml_that_is_not_a_mapping_of_plain_values_is_refused(text):
    with pytest.raises(AodlabError, match="cannot be read as parameters"):
        parameters.from_yaml(text, "p.yaml")


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "p.yaml").write_text("name: стол", "cp1251")
    with pytest.raises(AodlabError, match="Save it as UTF-8"):
        parameters.from_file(tmp_path / "p.yaml")


@pytest.mark.notebooks
def test_a_tuple_is_still_a_tuple_in_the_kernel(tmp_path):
    nbformat.write(make_notebook("band"), tmp_path / "mine.ipynb")
    run_command("run", "mine.ipynb", "-p", "band", "(8, 9)", "--out", "out", cwd=tmp_path)
    executed = nbformat.read(tmp_path / "out" / "notebook.ipynb", 4)
    assert executed.cells[-1].outputs[0].data["text/plain"] == "(8, 9)"
