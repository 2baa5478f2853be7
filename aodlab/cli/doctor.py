"""`aodlab doctor`: what this computer has for streaming, and what to do about what it lacks."""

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
from aodlab.hardware.spectrum.card import SpectrumCard
from aodlab.hardware.spectrum.driver import connect, driver
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import cuda

_SPECTRUM, _NVIDIA = 0x18F1, 0x10DE  # PCI vendors


class Finding(NamedTuple):
    topic: str
    good: bool
    found: str
    advice: str = ""


def _cards(bench: Bench | None) -> Iterator[Finding]:
    try:
        spcm = driver()
    except AodlabError as error:
        yield Finding("Spectrum driver", False, "not available", str(error))
        yield Finding(
            "Spectrum card", False, "not checked", "Install the driver first. The simulated bench needs no card."
        )
        yield Finding("SCAPP", False, "not checked", 'Only route = "rdma" needs it.')
        return
    yield Finding("Spectrum driver", True, f"loaded, with spcm {spcm.__version__}")
    card = bench.card if bench else None
    path, serial = (card.path, card.serial) if isinstance(card, SpectrumCard) else ("/dev/spcm0", None)
    try:
        device = connect(path, serial)
    except AodlabError as error:
        yield Finding(
            "Spectrum card",
            False,
            str(error),
            "Check that the kernel module is loaded, and that you may write to /dev/spcm0.",
        )
        yield Finding("SCAPP", False, "not checked", 'Only route = "rdma" needs it.')
        return
    try:
        yield Finding(
            "Spectrum card", True, f"{device.product_name()}, serial {device.sn()}, at {device.device_identifier}"
        )
        scapp = bool(device.features() & spcm.SPCM_FEAT_SCAPP)
        yield Finding(
            "SCAPP",
            scapp,
            "installed" if scapp else "not installed",
            'Use route = "pinned" or "cpu", or buy the option for "rdma".',
        )
    finally:
        device.close_handle()


def _gpu() -> Finding:
    try:
        cuda.self_test()
    except AodlabError as error:
        return Finding("GPU", False, "none usable", f"{error} The CPU back end needs none.")
    return Finding("GPU", True, "its output matches the reference")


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
    worst, buffer = jitter(1.0), (bench.card.latency_bounds[0] if bench and bench.card.paced else 0.04)
    advice = "Use more blocks; or isolate cores (isolcpus=), and name them in realtime.cores with a realtime.priority."
    yield Finding(
        "Scheduling jitter",
        worst < buffer / 3,
        f"longest stall in 1 s: {time_text(worst)}, against a buffer of {time_text(buffer)}",
        advice,
    )
    allowed = platform.may_prioritise()
    yield Finding(
        "Real-time priority",
        allowed,
        "permitted" if allowed else "not permitted",
        "Raise rtprio and memlock in /etc/security/limits.conf.",
    )


def _rate(bench: Bench | None) -> Finding:
    band, wanted = (bench.band, bench.card.sample_rate) if bench else (PAPER_BAND, 700e6)
    rates = [wanted * part for part in (1, 0.75, 0.5, 0.36) if part == 1 or wanted * part > 2.05 * band[1]]
    shares = {rate: share_of_real_time(50, rate, band) for rate in rates}
    found = "50 × 50 moving tones take " + ", ".join(
        f"{100 * s:.0f} % of real time at {r / 1e6:.0f} MS/s" for r, s in shares.items()
    )
    advice = (
        "Stay under 80 %: use fewer tones, more cores, a GPU or a rate that does. engine.check() times "
        "your own sequence."
    )
    return Finding("Sustainable rate", shares[wanted] < 0.8, found, advice)


def _meter(bench: Bench) -> Finding:
    try:
        return Finding("Power meter", True, f"reads {1e3 * bench.power_meter.read():.3g} mW")
    except AodlabError as error:
        return Finding("Power meter", False, "no reading", str(error))


def examine(bench: Bench | None, tell: Callable[[str], None] = print) -> None:
    def findings() -> Iterator[Finding]:
        yield from _cards(bench)
        yield from (_gpu(), iommu(), numa(bench.setup.realtime.cores if bench else ()))
        yield from _scheduling(bench)
        yield _rate(bench)
        if bench and not bench.is_simulated:
            yield _meter(bench)

    for finding in findings():
        tell(f"{'ok' if finding.good else '--'}  {finding.topic:<20}{finding.found}")
        if not finding.good:
            tell(f"{'':<24}{finding.advice}")


def doctor(bench: Annotated[Path | None, Argument(help="A bench file to check against.")] = None) -> None:
    """Check the driver, card, GPU and scheduler, and say what to do about each."""
    examine(Bench.load(bench) if bench else None)
