"""Where in the card's chain a new request can be linked in."""

from collections.abc import Callable
from typing import NamedTuple

from aodlab.core import _native
from aodlab.engine.replay.chain import Chain, Node
from aodlab.engine.replay.layout import Role
from aodlab.engine.replay.requests import Mark
from aodlab.engine.replay.waves import Excerpt
from aodlab.patterns.tones import SAME_FREQUENCY_TOLERANCE


class Junction(NamedTuple):
    """The new request follows that step, and first plays what the step leaves over of the request before."""

    node: Node
    leaves: Excerpt | None  # whose end gives the phases; None for silence
    carry: tuple[Excerpt, ...] = ()
    marks: tuple[Mark, ...] = ()
    releases: tuple[Node, ...] = ()  # waits on the way there, which are not to hold it up

    def tone_state(self) -> _native.ToneState:
        return _native.ToneState() if self.leaves is None else self.leaves.state_after()


def _after(node: Node, releases: list[Node]) -> Junction:
    return Junction(node, node.piece.leaves, releases=tuple(releases))


def _first_where(chain: Chain, lead: int, start: Node, suits: Callable[[Node], bool], stops_at_waits: bool) -> Junction:
    """The first step from `start` on that suits, and that the card will enter in `lead` samples or more."""
    nodes = list(chain.current.onwards())
    last = nodes[-1].next
    assert last is not None
    nodes += last.onwards()  # a ring once more
    comes_round = not any(node.waits for node in last.onwards())
    ahead = -chain.current.samples
    begun = start not in nodes
    releases: list[Node] = []
    for node in nodes:
        begun = begun or node is start
        in_time = ahead >= lead or bool(releases) or (node.in_ring and comes_round and node in set(last.onwards()))
        if begun and in_time and node.piece.leaves is not None and not node.waits and suits(node):
            return _after(node, releases)
        if begun and node.waits and node not in releases:
            releases.append(node)
            if stops_at_waits:
                assert node.next is not None
                return _after(node.next, releases)
        ahead += node.samples
    return _after(nodes[-1], releases)


def cutting_in(chain: Chain, lead: int) -> Junction:
    return _first_where(chain, lead, chain.current, lambda node: True, True)


def at_rest(chain: Chain, lead: int, patience: int) -> Junction:
    """The end of a lap or of the request if that comes soon, since stopping a move half way jolts the atoms."""
    later = _first_where(chain, lead, chain.current, lambda node: node.piece.ends_lap or node.next is node, True)
    soon = samples_until(chain, later.node) <= patience
    return later if soon else cutting_in(chain, lead)


def out_of_loop(chain: Chain, lead: int, first: Node, lap_end: _native.ToneState, start: _native.ToneState) -> Junction:
    """An endless loop gives way at the end of a lap. It does so at a wait too, unless what follows was written to
    start from the lap's end."""
    junction = _first_where(chain, lead, first, lambda node: node.piece.ends_lap, True)
    at_wait = junction.node.piece.role == Role.GATE and not junction.node.piece.ends_lap
    if at_wait and _same_tones(lap_end, start) and not _same_tones(junction.tone_state(), start):
        return _first_where(chain, lead, first, lambda node: node.piece.ends_lap, False)
    return junction


def samples_until(chain: Chain, node: Node) -> int:
    """To the end of that step, at most, if no wait holds the card up."""
    return sum(one.samples for one in chain.way_to(node) or ())


def is_ahead(chain: Chain, node: Node, lead: int) -> bool:
    way = chain.way_to(node)
    if way is None or len(way) < 2:
        return False
    return sum(one.samples for one in way[1:-1]) >= lead or any(one.waits and not one.released for one in way)


def _same_tones(one: _native.ToneState, other: _native.ToneState) -> bool:
    def lit(tone_state: _native.ToneState, axis: int) -> list[float]:
        return sorted(
            f for f, level in zip(tone_state.frequency(axis), tone_state.level(axis), strict=True) if level > 0
        )

    pairs = [(lit(one, axis), lit(other, axis)) for axis in (0, 1)]
    return all(
        len(a) == len(b) and all(abs(f - g) <= SAME_FREQUENCY_TOLERANCE for f, g in zip(a, b, strict=True))
        for a, b in pairs
    )
