"""Compares what the bench file asks of a Spectrum card with the limits that the card reports."""

from collections.abc import Iterator
from typing import Any

from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz
from aodlab.hardware.sequencer import M4I_FAMILY, SequencerFamily
from aodlab.hardware.settings import DIGITAL_LINES
from aodlab.hardware.spectrum.lines import line_uses
from aodlab.hardware.spectrum.settings import SpectrumSettings, is_remote_path

FILTER_CUTOFF = 65 * MHz

# These models cannot run at the sample rates inside these gaps, and no register says so.
_MODELS_WITH_CLOCK_GAPS = ("M4i.66", "M4x.66")
_CLOCK_GAPS = ((750 * MHz, 757 * MHz), (1125 * MHz, 1145 * MHz))

# No register gives a sequencer's granule or look-ahead, so only models whose manual we have read can replay.
_SEQUENCER_FAMILIES = {"M4i.66": M4I_FAMILY, "M4x.66": M4I_FAMILY}

# The bytes of samples per second that one lane of each PCIe generation carries, with a payload of 128 bytes.
_LANE_THROUGHPUT = {1: 175e6, 2: 350e6, 3: 690e6}
_LONG_PAYLOAD_BYTES = 256
_LONG_PAYLOAD_GAIN = 1.2


def check_limits(spcm: Any, device: Any, settings: SpectrumSettings, name: str) -> None:
    """Raise an error that lists every setting that the open card cannot meet, if there are any."""
    problems = [
        *_find_clock_problems(spcm, device, settings),
        *_find_connector_problems(spcm, device, settings),
        *_find_trigger_problems(spcm, device, settings),
        *_find_missing_features(spcm, device, settings),
    ]
    if problems:
        raise AodlabError(
            f"{name}, an {device.product_name()}, cannot do what the bench file asks. {' '.join(problems)}"
        )


def _find_clock_problems(spcm: Any, device: Any, settings: SpectrumSettings) -> Iterator[str]:
    rate = settings.sample_rate
    rate_text = f"card.sample_rate is {rate / MHz:g} MS/s"
    min_rate = device.get_i(spcm.SPC_MIINST_MINADCLOCK)
    max_rate = device.get_i(spcm.SPC_MIINST_MAXADCLOCK)
    if not min_rate <= rate <= max_rate:
        yield f"{rate_text}; the card runs at {min_rate / MHz:g} to {max_rate / MHz:g} MS/s."
    if device.product_name().startswith(_MODELS_WITH_CLOCK_GAPS):
        for low, high in _CLOCK_GAPS:
            if low < rate < high:
                yield f"{rate_text}; the card's clock has a gap from {low / MHz:g} to {high / MHz:g} MS/s."
    if reference := settings.reference_clock:
        min_reference = device.get_i(spcm.SPC_MIINST_MINEXTREFCLOCK)
        max_reference = device.get_i(spcm.SPC_MIINST_MAXEXTREFCLOCK)
        if not min_reference <= reference <= max_reference:
            allowed = f"{min_reference / MHz:g} to {max_reference / MHz:g} MHz"
            yield f"card.reference_clock is {reference / MHz:g} MHz; it takes {allowed}."


def _find_connector_problems(spcm: Any, device: Any, settings: SpectrumSettings) -> Iterator[str]:
    """Yield the problems with the analogue outputs and the digital lines."""
    channels = device.get_i(spcm.SPC_MIINST_MODULES) * device.get_i(spcm.SPC_MIINST_CHPERMODULE)
    if settings.channels > channels:
        yield f"card.channels is {settings.channels}; the card has {channels}."
    elif max(settings.active_outputs) >= channels:
        yield f"card.outputs is {settings.outputs}; the card's outputs are {list(range(channels))}."
    min_mv = device.get_i(spcm.SPC_READAOGAINMIN)
    max_mv = device.get_i(spcm.SPC_READAOGAINMAX)
    if not min_mv <= (settings.full_scale_mv or 0) <= max_mv:
        yield f"card.full_scale_mv is {settings.full_scale_mv}; the card gives {min_mv} to {max_mv} mV."
    for use in line_uses(spcm, settings):
        capable = [line for line in range(DIGITAL_LINES) if device.get_i(spcm.SPCM_X0_AVAILMODES + line) & use.mode]
        if use.line not in capable:
            yield f"{use.setting}, but X{use.line} cannot be {use.role}; these lines can: {capable}."


def _find_trigger_problems(spcm: Any, device: Any, settings: SpectrumSettings) -> Iterator[str]:
    min_mv = device.get_i(spcm.SPC_TRIG_EXT_AVAIL0_MIN)
    max_mv = device.get_i(spcm.SPC_TRIG_EXT_AVAIL0_MAX)
    if not min_mv <= settings.trigger_level_mv <= max_mv:
        yield f"card.trigger_level_mv is {settings.trigger_level_mv}; the card takes {min_mv} to {max_mv} mV."


def _find_missing_features(spcm: Any, device: Any, settings: SpectrumSettings) -> Iterator[str]:
    if settings.route == "rdma" and not device.features() & spcm.SPCM_FEAT_SCAPP:
        yield 'It lacks the SCAPP option, which route = "rdma" needs. Use route = "pinned".'
    if settings.mode == "stream" and is_remote(spcm, device):
        yield 'It is a remote card, and a network is too slow to stream. Use mode = "replay".'
    if settings.mode == "replay":
        try:
            sequencer_family(spcm, device)
        except AodlabError as error:
            yield f'{error} Use mode = "stream".'


def is_remote(spcm: Any, device: Any) -> bool:
    """Return whether the open card is reached over a network."""
    return bool(device.features() & spcm.SPCM_FEAT_NETBOX) or is_remote_path(device.device_identifier)


def sequencer_family(spcm: Any, device: Any) -> SequencerFamily:
    """Return the limits of the open card's sequencer, or raise an error that says why it cannot replay."""
    if not device.features() & spcm.SPCM_FEAT_SEQUENCE:
        raise AodlabError('It lacks sequence mode, which mode = "replay" needs.')
    for model, family in _SEQUENCER_FAMILIES.items():
        if device.product_name().startswith(model):
            steps = device.get_i(spcm.SPC_SEQMODE_AVAILMAXSTEPS)
            if steps < family.steps - 1:  # A driver may report the highest index instead of the count.
                raise AodlabError(f'Its sequencer has {steps:,} steps, and mode = "replay" needs {family.steps:,}.')
            return family
    known_models = " and ".join(f"{model}xx" for model in _SEQUENCER_FAMILIES)
    raise AodlabError(f'The limits of its sequencer are not known; mode = "replay" works on the {known_models} only.')


def read_pcie_link(spcm: Any, device: Any) -> tuple[str, float]:
    """Return a description of the card's PCIe link as it was negotiated, and its throughput in bytes per second."""
    generation = device.get_i(spcm.SPC_PCIEXPGENERATION)
    lanes = device.get_i(spcm.SPC_PCIEXPLANES)
    payload = device.get_i(spcm.SPC_PCIEXPPAYLOAD)
    newest_known_generation = max(_LANE_THROUGHPUT)
    throughput = lanes * _LANE_THROUGHPUT.get(min(generation, newest_known_generation), 0)
    if payload >= _LONG_PAYLOAD_BYTES:
        throughput *= _LONG_PAYLOAD_GAIN
    return f"Gen {generation} with {lanes} lanes and a payload of {payload} bytes", throughput
