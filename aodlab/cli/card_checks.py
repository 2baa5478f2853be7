"""The option ``--card-test`` of ``aodlab doctor``, which checks what replay mode assumes about a real card."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import typer

from aodlab.base.errors import AodlabError
from aodlab.bench import Bench
from aodlab.cli import card_experiments
from aodlab.cli.card_experiments import Outcome, SilentSequencer
from aodlab.cli.findings import Finding, print_finding
from aodlab.hardware.spectrum.card import SpectrumCard
from aodlab.hardware.spectrum.driver import import_spcm

# These keys replace the bench file's, so that a bench for stream mode can be tested too.
_REPLAY_KEYS = {"mode": "replay", "route": "cpu", "start": "software", "trigger_line": None}
# At the card's lowest sample rate the output FIFO lasts about 0.5 ms, which is long beside a call to the driver.
_LOWEST_SAMPLE_RATE = 50e6

_WARNING = (
    "Switch the amplifier off, and disconnect the card's trigger input. The test plays only silence, but it relies on\n"
    "behaviour of the card that has yet to be confirmed. It also resets the card, which pulls the X lines up to 3.3 V."
)


class CardCheck(NamedTuple):
    """An experiment, what its failure would mean, and the keys of [card] that it needs."""

    topic: str
    experiment: Callable[[SilentSequencer], Outcome]
    consequence: str
    keys: dict[str, Any]


CHECKS = (
    CardCheck(
        "First start",
        card_experiments.check_first_start,
        "Replay mode may stop with a fault as it starts, or report requests as played before the start trigger.",
        {"start": "external"},
    ),
    CardCheck(
        "Stop and restart",
        card_experiments.check_restarts,
        "Replay mode may stop with a fault when blank() restarts the card.",
        {},
    ),
    CardCheck(
        "Early trigger",
        card_experiments.check_early_trigger,
        "A trigger wait may not last until its own trigger.",
        {},
    ),
    CardCheck(
        "Look-ahead",
        card_experiments.check_lookahead,
        "Replay mode may misjudge which steps the card has entered, and stop with a fault.",
        {"sample_rate": _LOWEST_SAMPLE_RATE},
    ),
    CardCheck(
        "Slot length",
        card_experiments.check_slot_length,
        "Requests may play the wrong samples. Do not use replay mode with the amplifier on.",
        {},
    ),
    CardCheck(
        "Upload rate",
        card_experiments.check_upload_rate,
        "Long requests will start late. Run aodlab doctor without --card-test to check the PCIe link.",
        {},
    ),
    CardCheck(
        "During an upload",
        card_experiments.check_calls_during_upload,
        "While a request is being uploaded, engine.trigger() may be late or lost.",
        {},
    ),
)


def _copy_for_replay(card: SpectrumCard, keys: dict[str, Any]) -> SpectrumCard:
    return SpectrumCard(**(card.settings.model_dump(exclude_unset=True) | _REPLAY_KEYS | keys))


def run_check(check: CardCheck, bench_card: SpectrumCard) -> Finding:
    """Run one experiment. The card is opened and reset for it alone, so that no failure affects the next one."""
    card = _copy_for_replay(bench_card, check.keys)
    sequencer = card.open_sequencer()
    try:
        outcome = check.experiment(SilentSequencer(sequencer, card.axes, card.sample_rate))
    except AodlabError as error:
        outcome = Outcome(False, str(error))
    finally:
        card.close()
    return Finding(check.topic, outcome.passed, outcome.observation, check.consequence)


def _describe_setup(bench_card: SpectrumCard) -> str:
    """Return the card's model and the versions of its software, which a report of a failure needs."""
    card = _copy_for_replay(bench_card, {})
    card.open_sequencer()
    try:
        device = card.device
        driver_version = "{major}.{minor}.{build}".format(**device.drv_version())
        return (
            f"{device.product_name()}, serial {device.sn()}, at {card.axes} × {card.sample_rate / 1e6:g} MS/s; "
            f"driver {driver_version}, spcm {import_spcm().__version__}, aodlab {version('aodlab')}"
        )
    finally:
        card.close()


def _ask_for_confirmation() -> None:
    try:
        is_confirmed = typer.confirm("Is the amplifier off?")
    except typer.Abort:  # There is no terminal to answer from, or the user pressed Ctrl-C.
        is_confirmed = False
    if not is_confirmed:
        raise AodlabError("The card was not tested. Switch the amplifier off, then answer y or give --yes.")


def run_card_test(bench: Bench | None, is_confirmed: bool) -> bool:
    """Run and print every check, and return whether all have passed."""
    if bench is None or not isinstance(bench.card, SpectrumCard):
        raise AodlabError(
            '--card-test needs a bench file with card.type = "spectrum": aodlab doctor bench.toml --card-test'
        )
    print(_WARNING)
    if not is_confirmed:
        _ask_for_confirmation()
    print_finding(Finding("Spectrum card", True, _describe_setup(bench.card)))
    failed_topics = []
    for check in CHECKS:
        finding = run_check(check, bench.card)
        print_finding(finding)
        if not finding.passed:
            failed_topics.append(finding.topic)
    if failed_topics:
        print(
            f"Failed: {', '.join(failed_topics)}. Please send aodlab's maintainers all of this output, your bench file "
            "and the card's firmware version.\nStream mode relies on none of these assumptions."
        )
    else:
        print("The card behaves as replay mode assumes.")
    return not failed_topics
