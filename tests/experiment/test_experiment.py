"""An experiment file opens whole, builds the sequences that its steps describe, and refuses what it cannot read."""

import json
import subprocess
import sys

import pytest
from helpers import FORMATS

from aodlab import AodlabError, MHz, Pattern, Sequence, us
from aodlab.experiment import Experiment
from aodlab.experiment.experiment import load_content, save_content

EXAMPLE = FORMATS / "experiment-1.json"
ARRAY = Pattern.grid(3, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)


def edited_example(tmp_path, edit):
    content = json.loads(EXAMPLE.read_text(encoding="utf-8"))
    edit(content)
    path = tmp_path / "edited.json"
    path.write_text(json.dumps(content), encoding="utf-8")
    return path


def first_move(content):
    return content["sequences"]["there and back"]["steps"][1]


def test_a_file_of_version_1_opens_whole():
    experiment = Experiment.load(EXAMPLE)
    assert experiment.patterns == {"array": ARRAY}
    assert experiment.sequence_names == ["there and back", "probe", "sort", "picture"]
    there = Sequence.start(ARRAY).wait_for_trigger().move(ARRAY.shifted(x=3 * MHz), 2e-4).hold(1e-4)
    assert experiment.sequence("there and back") == there.move(ARRAY, 2e-4).ramp(0.5, 5e-5)
    assert experiment.sequence("picture").duration == pytest.approx(10 * us + 2 * 20 * us)
    assert experiment.sequence("probe").duration == pytest.approx(100 * us + 3 * (50 * us + 10 * us))
    assert experiment.sequence("sort").end.efficiency == 0
    assert experiment.calibration.dataset.beta_x.values == pytest.approx(0.7)
    assert experiment.trap("there and back").efficiency == pytest.approx(0.3 / 6)
    assert experiment.trap("sort").radial_frequency == pytest.approx(98e3, rel=0.01)
    assert load_content(EXAMPLE).edited_pattern.trim == ((1, 1.1, 0.9), (1, 1))


def test_saving_what_was_opened_changes_nothing(tmp_path):
    content = load_content(EXAMPLE)
    copy = load_content(save_content(tmp_path / "copy.json", content))
    assert copy._replace(calibration=None) == content._replace(calibration=None)
    assert copy.calibration.dataset.equals(content.calibration.dataset)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content.update(format_version=2), "Upgrade aodlab"),
        (lambda content: content.update(patterns=[]), "patterns must be a dict"),
        (lambda content: content["trap"].update(depth="1 mK"), "depth must be a number"),
        (lambda content: content["calibration"].update(sha256="0"), "calibration is damaged"),
        (lambda content: content["calibration"].update(base64="?"), "not valid Base64"),
        (lambda content: first_move(content).update(type="mvoe"), "'there and back'.*Did you mean 'move'"),
        (lambda content: first_move(content)["values"].update(durration=1), "Did you mean 'duration'"),
        (lambda content: first_move(content)["values"].pop("x"), "no value for 'x'"),
        (lambda content: first_move(content)["values"].update(x="3"), "x must be a number"),
        (lambda content: content["sequences"]["sort"].pop("start"), "needs either"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, edit, message):
    with pytest.raises(AodlabError, match=message):
        Experiment.load(edited_example(tmp_path, edit))


def test_a_missing_generator_spoils_only_its_own_sequence(tmp_path):
    experiment = Experiment.load(
        edited_example(tmp_path, lambda content: first_move(content).update(type="generator:x"))
    )
    with pytest.raises(AodlabError, match="generator 'x', which is not installed"):
        experiment.sequence("there and back")
    assert len(experiment.sequence("picture")) == 3
    with pytest.raises(AodlabError, match="Did you mean 'picture'"):
        experiment.sequence("pictrue")


def test_sequences_are_built_without_jupyter_or_the_native_core():
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["aodlab.core._native", "ipywidgets", "IPython", "bokeh"]))
from aodlab.experiment import Experiment
print(len(Experiment.load({str(EXAMPLE)!r}).sequence("there and back")))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "5"
