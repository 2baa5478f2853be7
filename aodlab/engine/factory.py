"""Builds the parts of an engine from a bench and a calibration, and opens a player on the card."""

from importlib import resources

from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError, warn
from aodlab.bench import Bench
from aodlab.calibration.calibration import Calibration
from aodlab.calibration.stored_form import stretched_to, x_axis_of
from aodlab.core import _native
from aodlab.engine.player import Player, close_players_on
from aodlab.engine.replay.player import ReplayPlayer
from aodlab.engine.replay.waveforms import RENDER_BLOCK
from aodlab.engine.stream_player import StreamPlayer
from aodlab.hardware.card import open_for_streaming
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.config import SynthesisConfig, nyquist_message

_PAPER_SAMPLE_RATE = 700e6
_MIN_SAMPLES_PER_CYCLE = 2.5  # at the top of the band
_MAX_VIRTUAL_CLOCK_THREADS = 2  # The virtual clock sets no deadline, so it need not take every core.


def simulated_bench_for(calibration: Calibration | None) -> Bench:
    """Return a simulated bench with the calibration's band and axes, or the default one if there is no calibration."""
    if calibration is None:
        return Bench.simulated()
    sample_rate = max(_PAPER_SAMPLE_RATE, _MIN_SAMPLES_PER_CYCLE * calibration.band[1])
    return Bench.simulated(band=calibration.band, axes=calibration.axes, sample_rate=sample_rate)


def packaged_calibration(band: tuple[float, float] = PAPER_BAND, axes: int = 2) -> Calibration:
    """Return the calibration of the default simulated bench, which comes with the package.

    For another band, the curves are stretched in frequency in the same way as the simulated AODs' response.
    """
    with resources.as_file(resources.files("aodlab.simulation") / "calibration.nc") as path:
        stored = Calibration.load(path)
    if band == PAPER_BAND and axes == 2:
        return stored
    data = stretched_to(stored.dataset, band)
    return Calibration(data if axes == 2 else x_axis_of(data))


def backend_for(bench: Bench, requested: str | None) -> str:
    """Return the back end to use, given the user's choice, the bench file's choice and the card's route."""
    route = bench.card.route
    name = requested or bench.options.backend
    if route in ("pinned", "rdma"):
        if name not in ("auto", "cuda"):
            raise AodlabError(f'The route "{route}" starts on the GPU, so the back end must be "cuda", not "{name}".')
        name = "cuda"
    elif route == "cpu":
        if name == "cuda":
            raise AodlabError('The route "cpu" cannot take the back end "cuda"; use the route "pinned" or "rdma".')
        if name == "auto":
            name = "cpu"
    if name == "cuda":
        cuda.self_test()
    return backends.resolve(name)


def threads_for(bench: Bench, threads: int | None) -> int:
    """Return the number of synthesis threads: the user's choice, or else the bench file's, or else a default."""
    if threads is not None:
        return integer("threads", threads, 1, backends.MAX_THREADS)
    max_threads = backends.MAX_THREADS if bench.card.paced else _MAX_VIRTUAL_CLOCK_THREADS
    return bench.options.threads or len(bench.options.realtime.cores) or min(max_threads, backends.default_threads())


def config_for(bench: Bench, calibration: Calibration | None) -> SynthesisConfig:
    """Return the synthesis configuration for a bench, after checking that the calibration suits its card."""
    config = _config_at_card_rate(bench, calibration)
    if calibration is None or bench.is_simulated:
        return config
    calibrated_full_scale = calibration.provenance.get("full_scale_mv")
    if calibrated_full_scale is not None and calibrated_full_scale != bench.card.full_scale_mv:
        raise AodlabError(
            f"The calibration is for a full scale of {calibrated_full_scale} mV, but the card is set to "
            f"{bench.card.full_scale_mv} mV, so every power would be wrong."
        )
    if calibration.provenance.get("source") == "simulated":
        warn("This calibration comes from a simulated bench, but the card is real.")
    return config


def _config_at_card_rate(bench: Bench, calibration: Calibration | None) -> SynthesisConfig:
    card = bench.card
    if bench.band[1] >= card.sample_rate / 2:
        raise AodlabError(nyquist_message(card.sample_rate, bench.band))
    # The replay player detunes the tones itself, to fit its own loops.
    tolerance = card.frequency_tolerance if card.mode == "stream" else 0.0
    return SynthesisConfig(
        calibration, card.sample_rate, bench.band, bench.power_limit, card.axes, tolerance, card.markers
    )


def open_player(bench: Bench, config: SynthesisConfig, backend: str, threads: int) -> tuple[Player, SynthesisConfig]:
    """Open the bench's card, and return a player for its mode together with the configuration to use.

    The configuration differs from the given one if the card does not run at the sample rate that it was asked for.
    """
    if bench.card.mode == "replay":
        return _open_replay(bench, config, backend, threads)
    return _open_stream(bench, config, backend, threads)


def _open_stream(bench: Bench, config: SynthesisConfig, backend: str, threads: int) -> tuple[Player, SynthesisConfig]:
    card = bench.card

    def build_synthesiser() -> _native.Synthesiser:
        ring_is_on_gpu = card.route == "rdma"
        return backends.build(backend, threads, bench.band, card.sample_rate, card.block_samples, ring_is_on_gpu)

    # The synthesiser is built first, so that an earlier engine keeps playing if that fails.
    synthesiser = build_synthesiser()
    close_players_on(card)
    native_card = open_for_streaming(card)
    try:
        if card.sample_rate != config.rate:
            config = _config_at_card_rate(bench, config.calibration)
            synthesiser = build_synthesiser()
        if backend == "cuda" and (ring := card.host_ring()):
            _pin_ring(synthesiser, ring)
        worker_threads = synthesiser.thread_ids()
        player = StreamPlayer(card, native_card, synthesiser, config)
    except BaseException:
        del native_card  # The native card must be deleted while the device is still open.
        card.close()
        raise
    try:
        bench.options.realtime.apply([player.stream.thread_id(), *worker_threads])
    except BaseException:
        player.close()
        raise
    return player, config


def _open_replay(bench: Bench, config: SynthesisConfig, backend: str, threads: int) -> tuple[Player, SynthesisConfig]:
    card = bench.card
    close_players_on(card)
    sequencer = card.open_sequencer()
    try:
        if card.sample_rate != config.rate:
            config = _config_at_card_rate(bench, config.calibration)
        synthesiser = backends.build(backend, threads, bench.band, card.sample_rate, RENDER_BLOCK)
        return ReplayPlayer(card, sequencer, synthesiser, config), config
    except BaseException:
        card.close()
        raise


def _pin_ring(synthesiser: _native.Synthesiser, ring: tuple[int, int]) -> None:
    """Page-lock the ring buffer, given as its address and size, so that the GPU can copy into it directly."""
    try:
        synthesiser.pin(*ring)
    except RuntimeError as error:
        raise AodlabError(f"The stream could not start: {error}") from None
