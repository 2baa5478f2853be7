"""`aodlab doctor`: what this computer has for playing, and what to do about what it lacks."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument

from aodlab.base import platform
from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.bench import Bench
from aodlab.cli.timing.synthesis import share_of_real_time
from aodlab.engine.factory import backend_for, threads_for
from aodlab.hardware.meters import ThorlabsPM100
from aodlab.hardware.spectrum.card import SpectrumCard
from aodlab.hardware.spectrum.driver import connect, driver
from aodlab.hardware.spectrum.limits import can_replay, check_limits, link_of
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends, cuda

_SPECTRUM, _NVIDIA = 0x18F1, 0x10DE  # PCI vendors
_THORLABS = 0x1313  # a USB vendor
_PAPER_RATE = 700e6
_USUAL_BUFFER = 0.04  # seconds
_STALLS_IN_A_BUFFER = 3
_SAFE_LOAD = 0.8
_ONLY_RDMA = 'Only route = "rdma" needs it.'
# What the choice of mode depends on.
_LINK, _JITTER, _RATE, _SEQUENCER = "PCIe link", "Scheduling jitter", "Sustainable rate", "Sequence mode"


class Finding(NamedTuple):
    topic: str
    good: bool
    found: str
    advice: str = ""


def cards(bench: Bench | None) -> Iterator[Finding]:
    try:
        spcm = driver()
    except AodlabError as error:
        yield Finding("Spectrum driver", False, "not available", str(error))
        yield Finding(
            "Spectrum card", False, "not checked", "Install the driver first. The simulated bench needs no card."
        )
        yield Finding("SCAPP", False, "not checked", _ONLY_RDMA)
        return
    yield Finding("Spectrum driver", True, f"loaded, with spcm {spcm.__version__}")
    card = bench.card if bench and isinstance(bench.card, SpectrumCard) else None
    try:
        device = connect(card.path, card.serial) if card else connect("/dev/spcm0", None)
    except AodlabError as error:
        advice = "Check that the kernel module is loaded, and that you may write to /dev/spcm0."
        yield Finding("Spectrum card", False, str(error), advice)
        yield Finding("SCAPP", False, "not checked", _ONLY_RDMA)
        return
    try:
        yield Finding(
            "Spectrum card", True, f"{device.product_name()}, serial {device.sn()}, at {device.device_identifier}"
        )
        scapp = bool(device.features() & spcm.SPCM_FEAT_SCAPP)
        yield Finding("SCAPP", scapp, "installed" if scapp else "not installed", _ONLY_RDMA)
        replay = can_replay(spcm, device)
        yield Finding(_SEQUENCER, replay, "installed" if replay else "not installed", 'Only mode = "replay" needs it.')
        link, speed = link_of(spcm, device)
        needed = 2 * card.axes * card.sample_rate if card else 4 * _PAPER_RATE
        yield Finding(
            _LINK,
            speed >= needed,
            f"{link} carries {speed / 1e9:.2g} GB/s; streaming needs {needed / 1e9:.2g}",
            "Use a slot with eight lanes, a payload of 256 bytes in the firmware's settings, or a lower sample rate.",
        )
        try:
            if card:
                check_limits(spcm, device, card.settings, card.name)
        except AodlabError as error:
            yield Finding("Bench file", False, "beyond the card's limits", str(error))
    finally:
        device.close_handle()


def gpu(system: Path = platform.SYSTEM) -> Iterator[Finding]:
    try:
        cuda.self_test()
    except AodlabError as error:
        yield Finding("GPU", False, "none usable, and the CPU back end needs none", str(error))
        yield Finding("GPUDirect", False, "not checked", _ONLY_RDMA)
    else:
        yield Finding("GPU", True, "its output matches the reference")
        direct = cuda.supports_rdma()
        yield Finding("GPUDirect", direct, "supported" if direct else "not supported by this GPU", _ONLY_RDMA)
    rebuilt = platform.module_uses("spcm", "nvidia", system)
    yield Finding(
        "Kernel module",
        rebuilt,
        "Spectrum's is built for RDMA" if rebuilt else "Spectrum's is not loaded, or not built for RDMA",
        f"Rebuild it with NVIDIA_DRV_SRC set, and load it. {_ONLY_RDMA}",
    )


def iommu(system: Path = platform.SYSTEM) -> Finding:
    on = platform.iommu_is_on(system)
    return Finding(
        "IOMMU",
        not on,
        "on" if on else "off",
        'For route = "rdma", turn it off in the firmware, or boot with intel_iommu=off or amd_iommu=off.',
    )


def numa(cores: tuple[int, ...], system: Path = platform.SYSTEM) -> Finding:
    nodes = platform.numa_nodes(system)
    if len(nodes) < 2:
        return Finding("NUMA", True, "one node, so placement does not matter")
    places = {
        "card": platform.nodes_of_vendor(_SPECTRUM, system),
        "GPU": platform.nodes_of_vendor(_NVIDIA, system),
        "streaming cores": {node for node, its_cores in nodes.items() if its_cores & set(cores)},
    }
    found = "; ".join(f"{name} on node {', '.join(map(str, sorted(where)))}" for name, where in places.items() if where)
    together = len(set().union(*places.values())) == 1 and bool(cores)
    return Finding(
        "NUMA",
        together,
        f"{len(nodes)} nodes; {found or 'no card or GPU'}",
        "Put the card, the GPU and realtime.cores on one node.",
    )


def jitter(seconds: float) -> float:
    """The longest that a thread which never sleeps was kept from running."""
    last = time.perf_counter()
    end, worst = last + seconds, 0.0
    while last < end:
        now = time.perf_counter()
        worst, last = max(worst, now - last), now
    return worst


def _scheduling(bench: Bench | None) -> Iterator[Finding]:
    worst = jitter(1.0)
    streams = bench is not None and bench.card.paced and bench.card.mode == "stream"
    buffer = bench.card.latency_bounds[0] if bench and streams else _USUAL_BUFFER
    yield Finding(
        _JITTER,
        worst < buffer / _STALLS_IN_A_BUFFER,
        f"longest stall in 1 s: {time_text(worst)}, against a stream's buffer of {time_text(buffer)}",
        "Use more blocks; or isolate cores (isolcpus=), and name them in realtime.cores with a realtime.priority.",
    )
    allowed = platform.may_prioritise()
    advice = "Raise rtprio and memlock in /etc/security/limits.conf."
    yield Finding("Real-time priority", allowed, "permitted" if allowed else "not permitted", advice)


def sustainable_rate(bench: Bench | None) -> Finding:
    """On the back end and the threads that an engine on this bench would use."""
    band, wanted = (bench.band, bench.card.sample_rate) if bench else (PAPER_BAND, _PAPER_RATE)
    try:
        backend = backend_for(bench, None) if bench else backends.resolve("auto")
    except AodlabError as error:
        return Finding(_RATE, False, "the bench's back end cannot run", str(error))
    threads = threads_for(bench, None) if bench and bench.card.paced else None
    lower = [wanted * part for part in (0.75, 0.5, 0.36)]
    rates = [wanted, *(rate for rate in lower if rate > 2.05 * band[1])]
    shares = {rate: share_of_real_time(50, rate, band, backend, threads) for rate in rates}
    each = ", ".join(f"{100 * share:.0f} % of real time at {rate / 1e6:.0f} MS/s" for rate, share in shares.items())
    advice = "To stream, stay under 80 %: fewer tones, more cores, a GPU or another rate. engine.check() times yours."
    return Finding(_RATE, shares[wanted] < _SAFE_LOAD, f"on {backend}, 50 × 50 moving tones take {each}", advice)


def usb_permission(devices: dict[Path, bool]) -> Finding:
    if not devices:
        return Finding("Meter's USB", False, "no Thorlabs device is plugged in", "Check its cable, and switch it on.")
    barred = [str(path) for path, allowed in devices.items() if not allowed]
    rule = f'SUBSYSTEM=="usb", ATTR{{idVendor}}=="{_THORLABS:x}", GROUP="plugdev", MODE="0660"'
    return Finding(
        "Meter's USB",
        not barred,
        f"you may not write to {', '.join(barred)}" if barred else "permitted",
        f"Put {rule} in /etc/udev/rules.d/99-thorlabs.rules, join that group, and plug the meter in again.",
    )


def _meter(bench: Bench) -> Iterator[Finding]:
    try:
        meter = bench.power_meter
        if isinstance(meter, ThorlabsPM100) and meter.resource.upper().startswith("USB"):
            yield usb_permission(platform.usb_devices(_THORLABS))
        yield Finding("Power meter", True, f"reads {1e3 * meter.read():.3g} mW")
    except AodlabError as error:
        yield Finding("Power meter", False, "no reading", str(error))


def mode_to_use(findings: list[Finding], bench: Bench | None) -> Finding:
    failed = {finding.topic for finding in findings if not finding.good}
    reasons = {
        _LINK: "the PCIe link is too slow for the sample rate",
        _JITTER: "this computer stalls for too long",
        _RATE: "moving tones take too much of real time",
    }
    against = [reason for topic, reason in reasons.items() if topic in failed]
    if not (bench and bench.options.realtime.cores):
        against.append("no cores are set aside in realtime.cores")
    if _SEQUENCER in failed:
        mode = "stream"
        why = "the card has no sequence mode" + (f". Beware that {'; '.join(against)}" if against else "")
    elif against:
        mode = "replay"
        why = f"a stream could drop atoms, since {'; '.join(against)}"
    else:
        mode = "stream"
        why = "this computer keeps up on cores of its own, so requests can be quick and of any length"
    will_do = bench is None or bench.card.mode == mode or not (against or _SEQUENCER in failed)
    return Finding("Mode", will_do, f"use {mode}: {why}", f'Set mode = "{mode}" in the [card] table of the bench file.')


def examine(bench: Bench | None, tell: Callable[[str], None] = print) -> None:
    found: list[Finding] = []

    def findings() -> Iterator[Finding]:
        yield from cards(bench)
        yield from gpu()
        yield iommu()
        yield numa(bench.options.realtime.cores if bench else ())
        yield from _scheduling(bench)
        yield sustainable_rate(bench)
        if bench and not bench.is_simulated:
            yield from _meter(bench)
        yield mode_to_use(found, bench)

    for finding in findings():
        found.append(finding)
        tell(f"{'ok' if finding.good else '--'}  {finding.topic:<20}{finding.found}")
        if not finding.good:
            tell(f"{'':<24}{finding.advice}")


def doctor(bench: Annotated[Path | None, Argument(help="A bench file to check against.")] = None) -> None:
    """Check the driver, card, GPU and scheduler, say what to do about each, and which mode to use."""
    examine(Bench.load(bench) if bench else None)
