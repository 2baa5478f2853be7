"""A camera that images simulated atoms in a simulated bench's static traps, for trying the closed loop."""

import math
import time

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import instance, integer, number
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.bench import Bench
from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, evaluate
from aodlab.simulation.camera_view import spot_shares
from aodlab.simulation.instruments import SimulatedCamera

_PSF_WIDTH = 1.3  # pixels: the standard deviation of the point-spread function
_PHOTONS_PER_ATOM = 150
_STRAY_PHOTONS_PER_PIXEL = 1.0
_READ_NOISE = 1.0  # counts
_CAMERA_OFFSET = 100  # counts
_CAPTURE_DISTANCE = 0.5  # waists, within which a tweezer takes an atom from a static trap or hands it over
_DARK_LEVEL = 1e-9
_MAX_SEED = 2**53


class SimulatedAtomCamera:
    """Stands in for an experiment that loads atoms into a simulated bench's static traps, and triggers a camera.

    Once it is armed, it runs one shot after another. A shot loads atoms at random and has a number of frames. Between
    two frames, the atoms follow the last sequence that the engine has played. A tweezer takes an atom along if it comes
    on within half a waist of it, and loses it unless it goes off within half a waist of a static trap. Heating is left
    out; `follow` simulates that.

    The frames have the pixels of ``bench.camera``, at the binning that it has when this camera is made.

    Parameters
    ----------
    engine : Engine
        An engine on a bench from ``Bench.simulated(lattice_columns=...)``.
    frames : int
        The number of frames in each shot.
    loading : float
        The probability that a static trap loads an atom.
    loss : float
        The probability that an atom is lost each time a tweezer carries it.
    interval : float
        The time between two frames, in seconds.
    seed : int
        The seed for the atoms and the noise.

    Attributes
    ----------
    occupancy : numpy.ndarray of bool
        The static traps that truly held an atom in the last frame, indexed [y, x].

    Raises
    ------
    AodlabError
        If the bench has no simulated static traps, or an argument is out of range.

    Examples
    --------
    >>> from aodlab.atoms import Detector, SimulatedAtomCamera
    >>> with Engine(Bench.simulated(lattice_columns=4, pixel=10e-6)) as engine:
    ...     camera = SimulatedAtomCamera(engine)
    >>> detector = Detector.learn([camera.snap() for _ in range(30)], (4, 4))
    >>> bool((detector(camera.snap()) == camera.occupancy).all())
    True
    """

    def __init__(
        self,
        engine: Engine,
        *,
        frames: int = 1,
        loading: float = 0.55,
        loss: float = 0.01,
        interval: float = 0.1,
        seed: int = 0,
    ) -> None:
        instance("engine", engine, Engine)
        bench = engine.bench
        if not has_simulated_traps(bench):
            raise AodlabError("Simulated atoms need static traps, as in Bench.simulated(lattice_columns=10).")
        assert isinstance(bench.camera, SimulatedCamera) and bench.transit
        self._engine = engine
        self._frames = integer("frames", frames, 1, 100)
        self._loading = number("loading", loading, 0, 1)
        self._loss = number("loss", loss, 0, 1)
        self._interval = number("interval", interval, 0, unit=" s")
        self._random = np.random.default_rng(integer("seed", seed, 0, _MAX_SEED))
        self._traps = bench.camera.static_traps.reshape(-1, 2)
        self._row_frequency = sum(bench.band) / 2  # where the tweezers of a single AOD lie in y
        self._capture_distance = _CAPTURE_DISTANCE / (math.pi * bench.transit)
        self.occupancy: NDArray[np.bool_] = np.zeros(bench.camera.static_traps.shape[:2], bool)

        view = bench.camera.view
        self._shape = (view.side, view.side)
        self._pixels, self._shares = spot_shares(self._shape, view.position(self._traps), _PSF_WIDTH)
        # Each frame's background is a random stretch of this noise, which is much quicker than drawing it anew.
        count = 2 * view.side**2
        noise = self._random.poisson(_STRAY_PHOTONS_PER_PIXEL, count) + self._random.normal(0, _READ_NOISE, count)
        self._background = np.rint(noise + _CAMERA_OFFSET).astype(np.uint16)

        self._is_armed = False
        self._frame_count = 0
        self._next_frame_time = 0.0
        self._seen_ticket: Ticket | None = None

    def snap(self) -> NDArray[np.uint16]:
        """Load new atoms and image them. A stack of such frames is what `Detector.learn` needs.

        Returns
        -------
        numpy.ndarray of uint16
            The counts, with shot noise and read noise, indexed [row, column].

        Raises
        ------
        AodlabError
            If the camera is armed.
        """
        if self._is_armed:
            raise AodlabError(
                "The camera is armed for triggers, so it cannot snap. Stop the closed loop, or disarm it."
            )
        self._load()
        return self._expose()

    def arm(self) -> None:
        """Start the shots, with the first frame of a new one."""
        self._is_armed = True
        self._frame_count = 0
        self._next_frame_time = time.perf_counter() + self._interval

    def next_frame(self, timeout: float) -> NDArray[np.uint16] | None:
        """Wait for the next frame. The simulated experiment waits for its reader, so frames never pile up.

        Parameters
        ----------
        timeout : float
            The longest time to wait, in seconds. With 0 there is never a frame.

        Returns
        -------
        numpy.ndarray of uint16 or None
            A frame like that of `snap`, or None if there was none in time.

        Raises
        ------
        AodlabError
            If the camera is not armed.
        """
        if not self._is_armed:
            raise AodlabError("The camera is not armed. Call arm() before next_frame().")
        timeout = number("timeout", timeout, 0, unit=" s")
        delay = max(0.0, self._next_frame_time - time.perf_counter())
        time.sleep(min(delay, timeout))
        if delay >= timeout:
            return None
        self._next_frame_time = time.perf_counter() + self._interval
        ticket = self._engine.latest
        if self._frame_count % self._frames == 0:
            self._load()
        elif ticket is not self._seen_ticket and ticket and isinstance(ticket.asked, Sequence):
            self._follow(ticket.asked, has_played=ticket.state == "played")
        self._seen_ticket = ticket
        self._frame_count += 1
        return self._expose()

    def disarm(self) -> None:
        """Stop the shots."""
        self._is_armed = False

    def _load(self) -> None:
        self.occupancy = self._random.random(self.occupancy.shape) < self._loading

    def _expose(self) -> NDArray[np.uint16]:
        size = math.prod(self._shape)
        start = self._random.integers(size)
        frame = self._background[start : start + size].copy()
        occupied = self.occupancy.ravel()
        photons = self._random.poisson(_PHOTONS_PER_ATOM * self._shares[occupied])
        np.add.at(frame, self._pixels[occupied], photons.astype(np.uint16))
        return frame.reshape(self._shape)

    def _follow(self, sequence: Sequence, has_played: bool) -> None:
        """Move the atoms by a sequence. If it was cut short, the atoms that it was to move are lost."""
        atoms = self._traps[self.occupancy.ravel()]
        loss = self._loss if has_played else 1.0
        for segment in sequence:
            atoms = self._follow_segment(atoms, segment, loss)
        trap_of_atom = self._find_static_traps(atoms)
        atom_counts = np.bincount(trap_of_atom[trap_of_atom >= 0], minlength=len(self._traps))
        # Atoms that share a trap are lost in pairs.
        self.occupancy = (atom_counts % 2 == 1).reshape(self.occupancy.shape)

    def _follow_segment(self, atoms: Floats, segment: Segment, loss: float) -> Floats:
        """Return the (x, y) of the atoms that are left after a segment."""
        # These arrays are indexed [start or end, atom, axis], and describe the tweezer that is nearest to each atom.
        position = np.full((2, *atoms.shape), self._row_frequency)
        level = np.ones_like(position)
        for axis, tones in enumerate(segment.axes):
            if not len(tones):
                return atoms
            frequencies = evaluate(tones.frequency, [0.0, 1.0])
            nearest = np.abs(atoms[:, axis, None] - frequencies[0]).argmin(axis=1)
            position[..., axis] = frequencies[:, nearest]
            level[..., axis] = evaluate(tones.efficiency, [0.0, 1.0])[:, nearest]
        start, end = position
        starts_lit, ends_lit = level.prod(axis=-1) > _DARK_LEVEL
        is_held = starts_lit & (np.hypot(*(atoms - start).T) < self._capture_distance)

        atoms = np.where(is_held[:, None], end, atoms)
        is_carried = is_held & (start != end).any(axis=1)
        is_lost = is_carried & (self._random.random(len(atoms)) < loss)
        released = np.flatnonzero(is_held & ~ends_lit)
        trap_of_released = self._find_static_traps(atoms[released])
        atoms[released] = self._traps[trap_of_released]
        is_lost[released[trap_of_released < 0]] = True
        return np.asarray(atoms[~is_lost])

    def _find_static_traps(self, atoms: Floats) -> NDArray[np.intp]:
        """Return the index of the static trap that catches each atom, or -1 if none is close enough."""
        distance = np.hypot(atoms[:, :1] - self._traps[:, 0], atoms[:, 1:] - self._traps[:, 1])
        return np.where(distance.min(axis=1) < self._capture_distance, distance.argmin(axis=1), -1)

    def __repr__(self) -> str:
        rows, columns = self.occupancy.shape
        return f"<SimulatedAtomCamera: {columns} × {rows} static traps>"


def has_simulated_traps(bench: Bench) -> bool:
    """Return whether a bench is simulated, has its own camera, and has static traps."""
    return bench.is_simulated and isinstance(bench.camera, SimulatedCamera) and bench.camera.static_traps.size > 0
