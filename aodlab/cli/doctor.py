"""The command ``aodlab doctor``, which checks this computer's hardware and settings and advises on each."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from aodlab.base import platform
from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.bench import Bench
from aodlab.cli.card_checks import run_card_test
from aodlab.cli.findings import Finding, print_finding
from aodlab.cli.timing.stalls import longest_busy_stall
from aodlab.cli.timing.throughput import share_of_real_time
from aodlab.engine.factory import backend_for, threads_for
from aodlab.hardware.card import marker_bit
from aodlab.hardware.driven_camera import DrivenCamera
from aodlab.hardware.meters import ThorlabsPM100
from aodlab.hardware.spectrum.card import SpectrumCard
from aodlab.hardware.spectrum.driver import connect, import_spcm
from aodlab.hardware.spectrum.limits import check_limits, is_remote, read_pcie_link, sequencer_family
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends, cuda

_SPECTRUM_PCI_VENDOR = 0x18F1
_NVIDIA_PCI_VENDOR = 0x10DE
_THORLABS_USB_VENDOR = 0x1313
_BYTES_PER_VALUE = 2
_BITS_PER_VALUE = 16

# These are assumed when there is no bench file.
_DEFAULT_AXES = 2
_DEFAULT_SAMPLE_RATE = 700e6
_DEFAULT_BUFFER = 0.04  # seconds

_MIN_BUFFER_TO_STALL_RATIO = 3
_MAX_SAFE_LOAD = 0.8
_TIMED_TONES = 50
# Lower sample rates are timed too, provided that they stay a little above twice the top of the band.
_LOWER_RATE_FRACTIONS = (0.75, 0.5, 0.36)
_MIN_RATE_TO_FREQUENCY_RATIO = 2.05

_ONLY_RDMA = 'Only route = "rdma" needs it.'
if platform.IS_WINDOWS:
    _NO_CARD_ADVICE = "Check that the Device Manager lists the card, and close Spectrum's own programs."
    _JITTER_ADVICE = "Use more blocks; or choose the power plan High performance, and set realtime.priority."
else:
    _NO_CARD_ADVICE = "Check that the kernel module is loaded, and that you may write to /dev/spcm0."
    _JITTER_ADVICE = (
        "Use more blocks; or isolate cores (isolcpus=), and name them in realtime.cores with a realtime.priority."
    )

# The findings with these topics decide which mode is recommended.
_LINK_TOPIC = "PCIe link"
_JITTER_TOPIC = "Scheduling jitter"
_RATE_TOPIC = "Sustainable rate"
_SEQUENCER_TOPIC = "Sequence mode"


def check_card(bench: Bench | None) -> Iterator[Finding]:
    """Check Spectrum's driver, the card, its options and its PCIe link."""
    try:
        spcm = import_spcm()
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
        yield Finding("Spectrum card", False, str(error), _NO_CARD_ADVICE)
        yield Finding("SCAPP", False, "not checked", _ONLY_RDMA)
        return
    try:
        yield Finding(
            "Spectrum card", True, f"{device.product_name()}, serial {device.sn()}, at {device.device_identifier}"
        )
        yield _option_finding("SCAPP", bool(device.features() & spcm.SPCM_FEAT_SCAPP), _ONLY_RDMA)
        yield _check_sequencer(spcm, device)
        yield _check_link(spcm, device, card)
        if card:
            try:
                check_limits(spcm, device, card.settings, card.name)
            except AodlabError as error:
                yield Finding("Bench file", False, "beyond the card's limits", str(error))
            else:
                if card.markers:
                    yield _describe_markers(card)
    finally:
        device.close_handle()


def _describe_markers(card: SpectrumCard) -> Finding:
    """Say which lines carry the markers, and how many bits that leaves for the rf. The card's limits allow them."""
    lines = ", ".join(f"X{line}" for line in range(card.markers))
    carriers = [marker_bit(line, card.axes)[0] for line in range(card.markers)]
    bits_left = [
        f"{_BITS_PER_VALUE - carriers.count(axis)} bits on {name}" for axis, name in enumerate("xy"[: card.axes])
    ]
    return Finding(
        "Markers",
        True,
        f"on {lines}, which leaves {' and '.join(bits_left)}. Fit 1 kΩ to ground on each, since a reset pulls them up",
    )


def _check_sequencer(spcm: Any, device: Any) -> Finding:
    try:
        sequencer_family(spcm, device)
    except AodlabError as error:
        return Finding(_SEQUENCER_TOPIC, False, "not usable", str(error))
    return Finding(_SEQUENCER_TOPIC, True, "installed")


def _check_link(spcm: Any, device: Any, card: SpectrumCard | None) -> Finding:
    if is_remote(spcm, device):
        return Finding(_LINK_TOPIC, False, "none, because the card is remote", 'Only mode = "stream" needs it.')
    link, link_speed = read_pcie_link(spcm, device)
    values_per_second = card.axes * card.sample_rate if card else _DEFAULT_AXES * _DEFAULT_SAMPLE_RATE
    needed_speed = _BYTES_PER_VALUE * values_per_second
    return Finding(
        _LINK_TOPIC,
        link_speed >= needed_speed,
        f"{link} carries {link_speed / 1e9:.2g} GB/s; streaming needs {needed_speed / 1e9:.2g}",
        "Use a slot with eight lanes, a payload of 256 bytes in the firmware's settings, or a lower sample rate.",
    )


def _option_finding(topic: str, is_installed: bool, advice: str) -> Finding:
    return Finding(topic, is_installed, "installed" if is_installed else "not installed", advice)


def check_gpu(system: Path = platform.SYSTEM) -> Iterator[Finding]:
    """Check the GPU, and whether the card could read its memory directly. ``system`` is the root of sysfs."""
    try:
        cuda.self_test()
    except AodlabError as error:
        yield Finding("GPU", False, "none usable, and the CPU back end needs none", str(error))
        has_gpu = False
    else:
        yield Finding("GPU", True, "its output matches the reference")
        has_gpu = True
    if platform.IS_WINDOWS:
        yield Finding("GPUDirect", False, "not available on Windows", _ONLY_RDMA)
        return
    if has_gpu:
        has_rdma = cuda.supports_rdma()
        yield Finding("GPUDirect", has_rdma, "supported" if has_rdma else "not supported by this GPU", _ONLY_RDMA)
    else:
        yield Finding("GPUDirect", False, "not checked", _ONLY_RDMA)
    module_has_rdma = platform.module_uses("spcm", "nvidia", system)
    yield Finding(
        "Kernel module",
        module_has_rdma,
        "Spectrum's is built for RDMA" if module_has_rdma else "Spectrum's is not loaded, or not built for RDMA",
        f"Rebuild it with NVIDIA_DRV_SRC set, and load it. {_ONLY_RDMA}",
    )


def check_iommu(system: Path = platform.SYSTEM) -> Finding:
    is_on = platform.iommu_is_on(system)
    return Finding(
        "IOMMU",
        not is_on,
        "on" if is_on else "off",
        'For route = "rdma", turn it off in the firmware, or boot with intel_iommu=off or amd_iommu=off.',
    )


def check_numa(cores: tuple[int, ...], system: Path = platform.SYSTEM) -> Finding:
    """Check that the card, the GPU and the streaming ``cores`` are all on one NUMA node."""
    cores_by_node = platform.numa_nodes(system)
    if len(cores_by_node) < 2:
        return Finding("NUMA", True, "one node, so placement does not matter")
    nodes_by_part = {
        "card": platform.nodes_of_vendor(_SPECTRUM_PCI_VENDOR, system),
        "GPU": platform.nodes_of_vendor(_NVIDIA_PCI_VENDOR, system),
        "streaming cores": {node for node, node_cores in cores_by_node.items() if node_cores & set(cores)},
    }
    placement = "; ".join(
        f"{part} on node {', '.join(map(str, sorted(nodes)))}" for part, nodes in nodes_by_part.items() if nodes
    )
    nodes_in_use = set().union(*nodes_by_part.values())
    return Finding(
        "NUMA",
        len(nodes_in_use) == 1 and bool(cores),
        f"{len(cores_by_node)} nodes; {placement or 'no card or GPU'}",
        "Put the card, the GPU and realtime.cores on one node.",
    )


def check_scheduling(bench: Bench | None) -> Iterator[Finding]:
    """Check how long the operating system stalls a thread, and whether it permits real-time priority."""
    stall = longest_busy_stall(1.0)
    if bench is not None and bench.card.paced and bench.card.mode == "stream":
        buffer = bench.card.latency_bounds[0]
    else:
        buffer = _DEFAULT_BUFFER
    yield Finding(
        _JITTER_TOPIC,
        stall < buffer / _MIN_BUFFER_TO_STALL_RATIO,
        f"longest stall in 1 s: {time_text(stall)}, against a stream's buffer of {time_text(buffer)}",
        _JITTER_ADVICE,
    )
    is_permitted = platform.may_prioritise()
    advice = "Raise rtprio and memlock in /etc/security/limits.conf."
    yield Finding("Real-time priority", is_permitted, "permitted" if is_permitted else "not permitted", advice)


def check_sample_rate(bench: Bench | None) -> Finding:
    """Check that synthesis keeps up, on the back end and the threads that an engine on this bench would use."""
    band = bench.band if bench else PAPER_BAND
    bench_rate = bench.card.sample_rate if bench else _DEFAULT_SAMPLE_RATE
    try:
        backend = backend_for(bench, None) if bench else backends.resolve("auto")
    except AodlabError as error:
        return Finding(_RATE_TOPIC, False, "the bench's back end cannot run", str(error))
    threads = threads_for(bench, None) if bench and bench.card.paced else None
    lower_rates = [bench_rate * fraction for fraction in _LOWER_RATE_FRACTIONS]
    rates = [bench_rate, *(rate for rate in lower_rates if rate > _MIN_RATE_TO_FREQUENCY_RATIO * band[1])]
    loads = {rate: share_of_real_time(_TIMED_TONES, rate, band, backend, threads) for rate in rates}
    summary = ", ".join(f"{100 * load:.0f} % of real time at {rate / 1e6:.0f} MS/s" for rate, load in loads.items())
    return Finding(
        _RATE_TOPIC,
        loads[bench_rate] < _MAX_SAFE_LOAD,
        f"on {backend}, {_TIMED_TONES} × {_TIMED_TONES} moving tones take {summary}",
        "To stream, stay under 80 %: fewer tones, more cores, a GPU or another rate. engine.check() times yours.",
    )


def check_usb_permission(devices: dict[Path, bool]) -> Finding:
    """Check the permissions of the meter. ``devices`` says of each Thorlabs device whether it can be written to."""
    if not devices:
        return Finding("Meter's USB", False, "no Thorlabs device is plugged in", "Check its cable, and switch it on.")
    forbidden = [str(path) for path, is_writable in devices.items() if not is_writable]
    rule = f'SUBSYSTEM=="usb", ATTR{{idVendor}}=="{_THORLABS_USB_VENDOR:x}", GROUP="plugdev", MODE="0660"'
    return Finding(
        "Meter's USB",
        not forbidden,
        f"you may not write to {', '.join(forbidden)}" if forbidden else "permitted",
        f"Put {rule} in /etc/udev/rules.d/99-thorlabs.rules, join that group, and plug the meter in again.",
    )


def check_meter(bench: Bench) -> Iterator[Finding]:
    try:
        meter = bench.power_meter
        is_on_usb = isinstance(meter, ThorlabsPM100) and meter.resource.upper().startswith("USB")
        if is_on_usb and not platform.IS_WINDOWS:
            yield check_usb_permission(platform.usb_devices(_THORLABS_USB_VENDOR))
        yield Finding("Power meter", True, f"reads {1e3 * meter.read():.3g} mW")
    except AodlabError as error:
        yield Finding("Power meter", False, "no reading", str(error))


def check_camera(bench: Bench) -> Iterator[Finding]:
    """Open a camera that aodlab drives itself, and take a frame unless that needs an external trigger."""
    try:
        camera = bench.camera
    except AodlabError:
        return
    if not isinstance(camera, DrivenCamera):
        return
    try:
        if camera.trigger == "external":
            camera.arm()
            observation = "takes its settings, and waits for a trigger"
        else:
            frame = camera.snap()
            rows, columns = frame.shape
            observation = f"gives {columns} × {rows} pixels, with {frame.min():g} to {frame.max():g} counts"
    except AodlabError as error:
        yield Finding("Camera", False, "no frame", str(error))
    else:
        yield Finding("Camera", True, f"{camera.name} {observation}")
    finally:
        camera.close()


def recommend_mode(findings: list[Finding], bench: Bench | None) -> Finding:
    """Choose stream or replay mode from the other findings. The result passes if the bench's own mode is suitable."""
    failed_topics = {finding.topic for finding in findings if not finding.passed}
    risk_by_topic = {
        _LINK_TOPIC: "the card's link is too slow for the sample rate",
        _JITTER_TOPIC: "this computer stalls for too long",
        _RATE_TOPIC: "moving tones take too much of real time",
    }
    stream_risks = [risk for topic, risk in risk_by_topic.items() if topic in failed_topics]
    if not (bench and bench.options.realtime.cores):
        stream_risks.append("no cores are set aside in realtime.cores")
    has_sequencer = _SEQUENCER_TOPIC not in failed_topics
    if not has_sequencer:
        mode = "stream"
        reason = "the card has no sequence mode that aodlab can use"
        if stream_risks:
            reason += f". Beware that {'; '.join(stream_risks)}"
    elif stream_risks:
        mode = "replay"
        reason = f"a stream could drop atoms, since {'; '.join(stream_risks)}"
    else:
        mode = "stream"
        reason = "this computer keeps up on cores of its own, so requests can be quick and of any length"
    both_modes_work = has_sequencer and not stream_risks
    passed = bench is None or bench.card.mode == mode or both_modes_work
    advice = f'Set mode = "{mode}" in the [card] table of the bench file.'
    return Finding("Mode", passed, f"use {mode}: {reason}", advice)


def _run_checks(bench: Bench | None) -> Iterator[Finding]:
    yield from check_card(bench)
    yield from check_gpu()
    if not platform.IS_WINDOWS:  # These two read Linux's sysfs.
        yield check_iommu()
        yield check_numa(bench.options.realtime.cores if bench else ())
    yield from check_scheduling(bench)
    yield check_sample_rate(bench)
    if bench and not bench.is_simulated:
        yield from check_meter(bench)
        yield from check_camera(bench)


def doctor(
    bench: Annotated[Path | None, Argument(help="A bench file to check against.")] = None,
    card_test: Annotated[
        bool, Option("--card-test", help="Instead, test what replay mode assumes about the card. It plays silence.")
    ] = False,
    yes: Annotated[bool, Option("--yes", help="With --card-test, do not ask whether the amplifier is off.")] = False,
) -> None:
    """Check the driver, card, GPU and scheduler, say what to do about each, and which mode to use."""
    loaded_bench = Bench.load(bench) if bench else None
    if card_test:
        has_passed = run_card_test(loaded_bench, is_confirmed=yes)
        raise Exit(0 if has_passed else 1)
    findings = []
    for finding in _run_checks(loaded_bench):
        print_finding(finding)
        findings.append(finding)
    print_finding(recommend_mode(findings, loaded_bench))
