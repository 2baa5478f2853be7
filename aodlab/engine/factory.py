"""From a bench and a calibration to a player on the open card."""

from importlib import resources

import numpy as np

from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError, warn
from aodlab.bench import Bench
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.engine.player import Player, release
from aodlab.engine.replay import waves
from aodlab.engine.replay.player import ReplayPlayer
from aodlab.engine.stream_player import StreamPlayer
from aodlab.hardware.card import open_for_streaming
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.config import SynthesisConfig, nyquist_message

_PAPER_RATE = 700e6
_LEAST_OVERSAMPLING = 2.5


def bench_for(calibration: Calibration | None) -> Bench:
    """A simulated one."""
    if calibration is None:
        return Bench.simulated()
    rate = max(_PAPER_RATE, _LEAST_OVERSAMPLING * calibration.band[1])
    return Bench.simulated(band=calibration.band, axes=calibration.axes, sample_rate=rate)


def packaged_calibration(band: tuple[float, float] = PAPER_BAND, axes: int = 2) -> Calibration:
    """The default simulated bench's calibration, stretched as that bench's response is."""
    with resources.as_file(resources.files("aodlab.simulation") / "calibration.nc") as path:
        stored = Calibration.load(path)
    if band == PAPER_BAND and axes == 2:
        return stored
    data = stored.dataset
    stretch = (band[1] - band[0]) / (PAPER_BAND[1] - PAPER_BAND[0])
    data = data.assign_coords(frequency=data.frequency.copy(data=np.linspace(*band, data.sizes["frequency"])))
    for name in ("xi_x", "xi_y"):
        data[name] = data[name].copy(data=band[0] + (data[name].values - PAPER_BAND[0]) * stretch)
    return Calibration(data if axes == 2 else data[["alpha_x", "beta_x"]])


def backend_for(bench: Bench, asked: str | None) -> str:
    route = bench.card.route
    asked = asked or bench.options.backend
    if route in ("pinned", "rdma"):
        if asked not in ("auto", "cuda"):
            raise AodlabError(f'The route "{route}" starts on the GPU, so the back end must be "cuda", not "{asked}".')
        asked = "cuda"
    elif route == "cpu":
        if asked == "cuda":
            raise AodlabError('The route "cpu" cannot take the back end "cuda"; use the route "pinned" or "rdma".')
        asked = "cpu" if asked == "auto" else asked
    if asked == "cuda":
        cuda.self_test()
    return backends.resolve(asked)


def threads_for(bench: Bench, threads: int | None) -> int:
    if threads is not None:
        return integer("threads", threads, 1, backends.MAX_THREADS)
    most = backends.MAX_THREADS if bench.card.paced else 2  # the virtual clock has no deadline to meet
    return bench.options.threads or len(bench.options.realtime.cores) or min(most, backends.default_threads())


def config_for(bench: Bench, calibration: Calibration | None) -> SynthesisConfig:
    config = _at_the_cards_rate(bench, calibration)
    if calibration is None or bench.is_simulated:
        return config
    made_for = calibration.provenance.get("full_scale_mv")
    if made_for is not None and made_for != bench.card.full_scale_mv:
        raise AodlabError(
            f"The calibration is for a full scale of {made_for} mV, but the card is set to "
            f"{bench.card.full_scale_mv} mV, so every power would be wrong."
        )
    if calibration.provenance.get("source") == "simulated":
        warn("This calibration comes from a simulated bench, but the card is real.")
    return config


def _at_the_cards_rate(bench: Bench, calibration: Calibration | None) -> SynthesisConfig:
    card = bench.card
    if bench.band[1] >= card.sample_rate / 2:
        raise AodlabError(nyquist_message(card.sample_rate, bench.band))
    tolerance = card.frequency_tolerance if card.mode == "stream" else 0.0  # replay fits its own loops
    return SynthesisConfig(calibration, card.sample_rate, bench.band, bench.power_limit, card.axes, tolerance)


def open_player(bench: Bench, config: SynthesisConfig, backend: str, threads: int) -> tuple[Player, SynthesisConfig]:
    """The setting is another one if the card does not give the sample rate that it was asked for."""
    card = bench.card
    if card.mode == "replay":
        return _open_replay(bench, config, backend, threads)

    def synthesiser() -> _native.Synthesiser:
        return backends.build(backend, threads, bench.band, card.sample_rate, card.block_samples, card.route == "rdma")

    made = synthesiser()  # first, so that a failure leaves an earlier engine playing
    release(card)
    opened = open_for_streaming(card)
    try:
        if card.sample_rate != config.rate:
            config = _at_the_cards_rate(bench, config.calibration)
            made = synthesiser()
        if backend == "cuda" and (ring := card.host_ring()):
            _pin(made, ring)
        helpers = made.thread_ids()
        player = StreamPlayer(card, opened, made, config)
    except BaseException:
        del opened
        card.close()
        raise
    try:
        bench.options.realtime.apply([player.stream.thread_id(), *helpers])
    except BaseException:
        player.close()
        raise
    return player, config


def _open_replay(bench: Bench, config: SynthesisConfig, backend: str, threads: int) -> tuple[Player, SynthesisConfig]:
    card = bench.card
    release(card)
    device = card.open_sequencer()
    try:
        if card.sample_rate != config.rate:
            config = _at_the_cards_rate(bench, config.calibration)
        synthesiser = backends.build(backend, threads, bench.band, card.sample_rate, waves.BLOCK)
        return ReplayPlayer(card, device, synthesiser, config), config
    except BaseException:
        card.close()
        raise


def _pin(synthesiser: _native.Synthesiser, ring: tuple[int, int]) -> None:
    try:
        synthesiser.pin(*ring)
    except RuntimeError as error:
        raise AodlabError(f"The stream could not start: {error}") from None
