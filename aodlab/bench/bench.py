"""The bench: a card, the limits of the AODs that it drives, and the instruments that measure the light."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from aodlab.base import html
from aodlab.base.arguments import positive
from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import MEGABYTE, as_path, decode, read_bytes
from aodlab.base.types import PathLike
from aodlab.base.units import MHz, band_text, time_text
from aodlab.bench.instruments import Instruments
from aodlab.bench.options import BenchOptions
from aodlab.bench.simulated_parts import (
    create_simulated_card,
    create_simulated_instruments,
    create_simulated_options,
    resolve_seed,
)
from aodlab.hardware.cameras import Camera, as_camera
from aodlab.hardware.card import Card, card_text
from aodlab.hardware.meters import PowerMeter, as_meter
from aodlab.patterns.pattern import Pattern, checked_pair
from aodlab.simulation.instruments import SimulatedPhotodiode
from aodlab.simulation.physics import PAPER_BAND, Physics
from aodlab.synthesis.config import nyquist_message

_MIN_FREQUENCY = 1e4  # Hz. A lower value was almost certainly meant to be in MHz.


class Bench:
    """A card, the limits of the AODs that it drives, and the instruments that measure the light.

    Most benches are made with `Bench.load` or `Bench.simulated`, and then passed to an `Engine`.

    Parameters
    ----------
    card : Card
        The arbitrary waveform generator that drives the AODs.
    band : tuple of float
        The lowest and the highest frequency that may be played, in Hz.
    power_limit : float
        The largest mean rf power on each axis, as a power fraction above 0 and at most 1.

    Attributes
    ----------
    name : str
        The name that the bench file gives, or an empty string.
    reference_power : float or None
        The optical power that enters the AODs, in watts. The procedures divide the meter's readings by it.
    settle : float
        The time that the power meter needs after the light has changed, in seconds.
    scan : float or None
        How far a spot moves in the focal plane as its frequency changes, in metres per Hz.
    transit : float or None
        The time in which sound crosses the beam's waist, in seconds.
    photodiode : SimulatedPhotodiode or None
        The fast detector of a simulated bench. A real bench has none.
    options : BenchOptions
        Where the bench came from, and its settings for synthesis and real-time scheduling.
    on_reading : callable or None
        A function that the procedures call after each measurement with the power meter. It gets the pattern, or None
        for a dark reading, and the reading as a fraction of ``reference_power``.

    Raises
    ------
    AodlabError
        If the band does not rise, starts below 10 kHz or reaches half the card's sample rate, or if the power limit is
        out of range.

    Warns
    -----
    AodlabWarning
        If the card's output filter cuts off below the top of the band.

    Examples
    --------
    >>> bench = Bench.simulated(band=(60 * MHz, 100 * MHz), power_limit=0.8)
    >>> bench
    <Bench: simulated, 60 to 100 MHz>
    >>> with Engine(bench) as engine:
    ...     _ = engine.show(Pattern.grid(2, 2, spacing=10 * MHz, center=80 * MHz, efficiency=0.4)).wait()
    ...     watts = bench.power_meter.read()
    >>> round(watts / bench.reference_power, 1)
    0.4
    """

    def __init__(self, card: Card, band: tuple[float, float], power_limit: float) -> None:
        self._card = card
        self._band = _check_band(band, card)
        self._power_limit = positive("power_limit", power_limit, 1)
        self._meter: PowerMeter | None = None
        self._camera: Camera | None = None
        self.name = ""
        self.reference_power: float | None = None
        self.settle = 0.0
        self.scan: float | None = None
        self.transit: float | None = None
        self.photodiode: SimulatedPhotodiode | None = None
        self.options = BenchOptions()
        self.on_reading: Callable[[Pattern | None, float], None] | None = None

    @classmethod
    def simulated(
        cls,
        *,
        sample_rate: float = 700e6,
        band: tuple[float, float] = PAPER_BAND,
        clock: str = "virtual",
        block_samples: int | None = None,
        blocks: int | None = None,
        seed: int | None = 0,
        axes: int = 2,
        power_limit: float = 1.0,
        start: str = "software",
        restart: bool = True,
        mode: str = "stream",
        frequency_tolerance: float | None = None,
        markers: int = 0,
        **physics: float,
    ) -> "Bench":
        """Create a bench whose card, AODs, power meter, camera and photodiode are all simulated.

        The defaults describe the bench of the paper on which aodlab's model is based.

        Parameters
        ----------
        sample_rate : float
            The card's sample rate, in samples per second.
        band : tuple of float
            The lowest and the highest frequency that may be played, in Hz. The response of the simulated AODs is
            stretched to fit it.
        clock : {"virtual", "wall"}
            The virtual clock waits for the synthesis, so it never has an underrun. On the wall clock the card plays in
            real time, as hardware does.
        block_samples : int, optional
            The number of samples in each block of the ring buffer. The default is 65,536.
        blocks : int, optional
            The number of blocks in the ring buffer. The default is 2 on the virtual clock. On the wall clock it is
            enough for 0.1 s, or for 100 million samples if that is less.
        seed : int or None
            The seed for the noise of the power meter and the camera. None chooses one at random.
        axes : {1, 2}
            The number of AODs.
        power_limit : float
            The largest mean rf power on each axis, as a power fraction above 0 and at most 1.
        start : {"software", "external"}
            With "external", the card plays nothing until ``bench.card.pulse_start()`` is called.
        restart : bool
            Whether a stream starts again after an underrun.
        mode : {"stream", "replay"}
            Whether the samples are synthesised as they are needed, or rendered in advance into the card's memory.
        frequency_tolerance : float, optional
            The largest detuning by which a held tone may be made to fit a loop, in Hz. The default is 0 in stream mode
            and 1,000 in replay mode.
        markers : int
            The number of digital outputs that `Sequence.marker` drives, from 0 to 3. Each costs one channel a bit of
            its resolution.
        **physics : float
            Physical parameters in SI units, such as ``beam_waist``, ``ripple``, ``coupling``, ``meter_noise`` or
            ``full_well``. ``help(aodlab.simulation.physics.Physics)`` describes each of them, and the section "The
            simulated bench" of the manual's page on the model lists their defaults.

        Returns
        -------
        Bench
            The simulated bench.

        Raises
        ------
        AodlabError
            If a keyword is unknown, or a value is out of range.

        Examples
        --------
        >>> bench = Bench.simulated(axes=1, seed=3, reference_power=0.5, meter_noise=0.01)
        >>> bench.card.axes, bench.reference_power
        (1, 0.5)
        """
        card = create_simulated_card(
            sample_rate=sample_rate,
            axes=axes,
            clock=clock,
            block_samples=block_samples,
            blocks=blocks,
            start=start,
            restart=restart,
            mode=mode,
            frequency_tolerance=frequency_tolerance,
            markers=markers,
        )
        bench = cls(card, band, power_limit)
        parameters = Physics.from_keywords(physics)
        seed = resolve_seed(seed)
        _attach_instruments(bench, create_simulated_instruments(card, bench.band, parameters, seed))
        bench.options = create_simulated_options(card, bench.band, bench.power_limit, seed, physics)
        return bench

    @classmethod
    def load(cls, path: PathLike) -> "Bench":
        """Create the bench that a TOML file describes.

        The card and a Thorlabs power meter are not opened until they are first used. The manual's page on hardware
        lists the file's keys.

        Parameters
        ----------
        path : str or path-like
            The bench file.

        Returns
        -------
        Bench
            A real or a simulated bench, according to the file's ``card.type``.

        Raises
        ------
        AodlabError
            If the file cannot be read or is not TOML, or if a key is missing, unknown or out of range.

        Examples
        --------
        >>> from pathlib import Path
        >>> _ = Path("bench.toml").write_text('''
        ... name = "Table 2"
        ... [card]
        ... type = "simulated"
        ... [aod]
        ... band = [80e6, 122e6]
        ... ''')
        >>> Bench.load("bench.toml")
        <Bench: Table 2, simulated, 80 to 122 MHz>
        """
        return load_bench(cls, path)

    @property
    def card(self) -> Card:
        """The arbitrary waveform generator that drives the AODs."""
        return self._card

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest frequency that may be played, in Hz."""
        return self._band

    @property
    def power_limit(self) -> float:
        """The largest mean rf power on each axis, as a fraction of the card's full-scale power."""
        return self._power_limit

    @property
    def is_simulated(self) -> bool:
        """Whether the card and the AODs are simulated."""
        return self.options.simulated

    @property
    def power_meter(self) -> PowerMeter:
        """The meter that measures the diffracted light. Its ``read()`` returns watts.

        It can be set to any object with such a method, or to a function that returns watts.

        Raises
        ------
        AodlabError
            If the bench has no power meter.
        """
        if self._meter is None:
            raise AodlabError(
                "This bench has no power meter. Add one to the bench file, or set bench.power_meter to a function."
            )
        return self._meter

    @power_meter.setter
    def power_meter(self, meter: PowerMeter | Callable[[], float]) -> None:
        self._meter = as_meter(meter)

    @property
    def camera(self) -> Camera:
        """The camera in the focal plane. Its ``snap()`` returns an image.

        It can be set to any object with such a method, or to a function that returns an image.

        Raises
        ------
        AodlabError
            If the bench has no camera.
        """
        if self._camera is None:
            raise AodlabError("This bench has no camera. Add one to the bench file, or set bench.camera to a function.")
        return self._camera

    @camera.setter
    def camera(self, camera: Camera | Callable[[], ArrayLike]) -> None:
        self._camera = as_camera(camera)

    def __repr__(self) -> str:
        parts = [self.name] if self.name else []
        parts.append("simulated" if self.is_simulated else "real")
        parts.append(band_text(self.band))
        return f"<Bench: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return html.summary(repr(self)[1:-1], bench_facts(self))


def _check_band_edges(name: str, low: float, high: float) -> None:
    """Refuse a band that does not rise, or is too low to be in Hz. The message calls it by this name."""
    if not _MIN_FREQUENCY <= low < high:
        hint = " Frequencies are in Hz." if low < _MIN_FREQUENCY else ""
        raise AodlabError(f"{name} is {low:g} to {high:g} Hz; it must rise, from 10 kHz or more.{hint}")


def _check_band(band: tuple[float, float], card: Card) -> tuple[float, float]:
    """Return the band as two floats, after checking that the card can play it."""
    low, high = checked_pair("band", band)
    _check_band_edges("The band", low, high)
    if high >= card.sample_rate / 2:
        raise AodlabError(nyquist_message(card.sample_rate, (low, high)))
    if card.bandwidth is not None and high > card.bandwidth:
        warn(
            f"The card's output filter cuts off at {card.bandwidth / MHz:g} MHz, but the AODs' band reaches "
            f"{high / MHz:g} MHz, so its tones will be weakened. Set card.filter = false."
        )
    return low, high


def _attach_instruments(bench: Bench, instruments: Instruments) -> None:
    if instruments.power_meter is not None:
        bench.power_meter = instruments.power_meter
    if instruments.camera is not None:
        bench.camera = instruments.camera
    bench.photodiode = instruments.photodiode
    bench.reference_power = instruments.reference_power
    bench.settle = instruments.settle
    bench.scan = instruments.scan
    bench.transit = instruments.transit


def load_bench(bench_class: type[Bench], path: PathLike, seed: int = 0) -> Bench:
    """Create the bench that a file describes. A simulated bench uses ``seed`` unless the file gives its own."""
    # These need pydantic, which would slow down ``import aodlab``.
    from aodlab.bench.file_parts import create_card, create_instruments, simulated_bench_arguments, update_options
    from aodlab.bench.schema import parse_bench_file

    text = decode(read_bytes(path, MEGABYTE), path)
    try:
        file = parse_bench_file(text)
        band = checked_pair("aod.band", file.aod.band)
        _check_band_edges("aod.band", *band)
        if file.is_simulated:
            bench = bench_class.simulated(**simulated_bench_arguments(file, seed))
        else:
            bench = bench_class(create_card(file), band, file.aod.power_limit or 0.0)
            _attach_instruments(bench, create_instruments(file, as_path(path).parent))
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
    bench.name = file.name
    bench.options = update_options(bench.options, file, text, as_path(path))
    return bench


def bench_facts(bench: Bench) -> list[tuple[str, str]]:
    """Return the labels and values of the table that summarises a bench."""
    min_latency, max_latency = bench.card.latency_bounds
    return [
        ("Card", card_text(bench.card)),
        ("Buffer latency", f"{time_text(min_latency)} to {time_text(max_latency)}"),
        ("Band", band_text(bench.band)),
        ("Power limit", f"{bench.power_limit:g} of full scale"),
    ]


def bench_provenance(bench: Bench) -> dict[str, Any]:
    """Return the attributes by which stored data records the bench that it came from."""
    return {
        "source": "simulated" if bench.is_simulated else "measured",
        "bench": bench.options.description,
        "bench_seed": bench.options.seed,
        "full_scale_mv": bench.card.full_scale_mv,
    }
