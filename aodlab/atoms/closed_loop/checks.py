"""The checks of a closed loop's settings that need no engine."""

from aodlab.atoms.closed_loop.shot import ShotLayout
from aodlab.atoms.detector import Detector
from aodlab.atoms.prepared_transport import PreparedTransport
from aodlab.base.arguments import integer, short_repr
from aodlab.base.errors import AodlabError

_MAX_FRAMES = 100


def checked_layout(frames: int, rounds: int, transport: PreparedTransport) -> ShotLayout:
    frames = integer("frames", frames, 1, _MAX_FRAMES)
    rounds = integer("rounds", rounds, 1, _MAX_FRAMES)
    if rounds > frames:
        raise AodlabError(f"Each round needs a frame, but rounds is {rounds} and frames is {frames}.")
    if rounds > 1 and not transport.has_static_traps:
        raise AodlabError("Without static traps the empty tweezers are gone after one round, so rounds must be 1.")
    if not transport.target.any():
        raise AodlabError("The target has no site to fill.")
    return ShotLayout(frames, rounds, transport.shape)


def check_detector(detector: object, shape: tuple[int, int]) -> None:
    if not callable(detector):
        raise AodlabError(f"detector must be a Detector or a function, not {short_repr(detector)}.")
    if isinstance(detector, Detector):
        detector_shape = detector.sites.shape[:-1]
        if detector_shape not in (shape, (shape[0] * shape[1],)):
            raise AodlabError(f"The detector has the shape {detector_shape}, but the sites, as [y, x], have {shape}.")
