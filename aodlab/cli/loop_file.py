"""The loop file, which holds the settings of the closed loop of ``aodlab serve``."""

from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from aodlab.atoms import Detector, Trap
from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.atoms.closed_loop.checks import check_detector, checked_layout
from aodlab.atoms.closed_loop.log import is_unused
from aodlab.atoms.prepared_transport import PreparedTransport
from aodlab.atoms.simulated_camera import SimulatedAtomCamera, has_simulated_traps
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, as_path, check_format, decode, parse_toml, read_bytes, translate_write_errors
from aodlab.base.settings_table import SettingsTable, validated
from aodlab.base.units import band_text
from aodlab.bench import Bench
from aodlab.calibration.calibration import Calibration
from aodlab.engine import Engine
from aodlab.hardware.cameras import TriggeredCamera
from aodlab.patterns.pattern import Pattern

_FORMAT_VERSION = 1
_SITE_SYMBOLS = {"#": True, "1": True, ".": False, "0": False}
_REQUIRED_KEYS = ("detector", "sites", "target")


class TransportTable(SettingsTable):
    """The table [transport], with the options of ``plan_transport``."""

    efficiency: float | None = None
    speed: float | None = None
    ramp: float | None = None
    profile: Literal["minimum_jerk", "linear", "sine"] | None = None
    static: bool | None = None
    discard: bool | None = None
    partial: bool | None = None


class TrapTable(SettingsTable):
    """The table [trap], with the arguments of ``Trap``."""

    mass: float
    depth: float
    efficiency: float
    waist: float
    wavelength: float
    transit: float
    temperature: float


class LoopFile(SettingsTable):
    """The content of a whole loop file."""

    format_version: int = _FORMAT_VERSION
    detector: str
    sites: str
    target: list[str]
    frames: int = 1
    rounds: int = 1
    frame_timeout: Annotated[float, Field(gt=0)] | None = None
    log_folder: str = "runs"
    transport: TransportTable = TransportTable()
    trap: TrapTable | None = None


class LoopSettings:
    """Reads a loop file and the files that it names, and checks them without opening the card."""

    def __init__(self, path: Path, bench: Bench, calibration: Calibration | None) -> None:
        text = decode(read_bytes(path, MEGABYTE), path)
        folder = as_path(path).parent
        self._bench = bench
        try:
            self._file = _parse(text)
            self._detector = Detector.load(folder / self._file.detector)
            self._sites = Pattern.load(folder / self._file.sites)
            self._target = _parse_target(self._file.target)
            self._options = _planner_options(self._file)
            transport = PreparedTransport(self._sites, self._target, self._options)
            checked_layout(self._file.frames, self._file.rounds, transport)
            check_detector(self._detector, transport.shape)
            _check_bench(self._sites, bench, calibration)
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None
        self._log_folder = folder / self._file.log_folder
        with translate_write_errors(self._log_folder):
            self._log_folder.mkdir(parents=True, exist_ok=True)

    def try_camera(self) -> None:
        """Raise if the bench has no camera, or if it cannot be armed."""
        camera = self._bench.camera
        if isinstance(camera, TriggeredCamera):
            camera.arm()
            camera.disarm()

    def start(self, engine: Engine) -> ClosedLoop:
        """Start the loop with a new log. On a simulated bench with static traps, its atoms are simulated too."""
        file = self._file
        return ClosedLoop(
            engine,
            self._detector,
            self._sites,
            self._target,
            camera=SimulatedAtomCamera(engine, frames=file.frames) if has_simulated_traps(self._bench) else None,
            frames=file.frames,
            rounds=file.rounds,
            frame_timeout=file.frame_timeout,
            log=self._new_log_path(),
            **self._options,
        )

    def _new_log_path(self) -> Path:
        stem = f"shots-{datetime.now():%Y%m%d-%H%M%S}"
        names = (f"{stem}.nc" if number == 1 else f"{stem}-{number}.nc" for number in count(1))
        return next(self._log_folder / name for name in names if is_unused(self._log_folder / name))


def _parse(text: str) -> LoopFile:
    content = parse_toml(text)
    check_format("It", "aodlab.loop", content.get("format_version", 1), "loop", _FORMAT_VERSION)
    for key in _REQUIRED_KEYS:
        if key not in content:
            raise AodlabError(f"The key {key} is missing. It must come before the first table.")
    return validated(LoopFile, content)


def _parse_target(rows: list[str]) -> list[list[bool]]:
    """Return the target that is drawn as one text for each row of sites. Spaces are ignored."""
    target = []
    for index, row in enumerate(rows):
        symbols = "".join(row.split())
        if unknown := [symbol for symbol in symbols if symbol not in _SITE_SYMBOLS]:
            raise AodlabError(
                f"Row {index} of target has {unknown[0]!r}. Write # for a site to fill, and . for others."
            )
        target.append([_SITE_SYMBOLS[symbol] for symbol in symbols])
        if len(symbols) != len(target[0]):
            raise AodlabError(f"Row {index} of target has {len(symbols)} sites, but row 0 has {len(target[0])}.")
    return target


def _planner_options(file: LoopFile) -> dict[str, Any]:
    options = file.transport.model_dump(exclude_none=True)
    if file.trap is not None:
        for key in ("efficiency", "speed", "ramp"):
            if key in options:
                raise AodlabError(f"The table [trap] sets the tweezers' {key}, so transport.{key} must be left out.")
        options["trap"] = Trap(**file.trap.model_dump())
    return options


def _check_bench(sites: Pattern, bench: Bench, calibration: Calibration | None) -> None:
    if calibration is None and not bench.is_simulated:
        raise AodlabError("The closed loop needs a calibration. Pass --calibration.")
    if len(sites.axes) > bench.card.axes:
        raise AodlabError("The sites have two axes, but the card has one channel.")
    for low, high in (bench.band, calibration.band if calibration else bench.band):
        for tones in sites.axes:
            extent = (tones.frequency.min(), tones.frequency.max())
            if extent[0] < low or extent[1] > high:
                raise AodlabError(f"The sites span {band_text(extent)}, but the band is {band_text((low, high))}.")
