"""Software triggers for a card that knows only its own trigger input, and forgets one that comes early."""

from aodlab.engine.replay.chain import Chain, Node


class Triggers:
    """Each is kept until the card has reached a wait that was submitted before it came."""

    def __init__(self, chain: Chain) -> None:
        self.given = 0
        self._used = 0
        self._chain = chain
        self._forced: tuple[Node, int] | None = None  # a wait, and the sample by which the card will have left it

    def _due(self, node: Node) -> bool:
        return node.waits and (node.released or self.given > max(self._used, node.owner.triggers_before))

    def _leaving(self) -> bool:
        chain = self._chain
        return (
            self._forced is not None and self._forced[0] is chain.current and chain.device.position() <= self._forced[1]
        )

    @property
    def waiting(self) -> bool:
        node = self._chain.current
        return node.waits and not self._due(node) and not self._leaving()

    @property
    def pending(self) -> bool:
        """Whether one will have to be delivered, once the card gets there."""
        next_wait = next((node for node in self._chain.current.onwards() if node.waits), None)
        return next_wait is not None and (self._due(next_wait) or self._leaving())

    def deliver(self) -> bool:
        chain = self._chain
        node = chain.current
        if not self._due(node) or self._leaving():
            return False
        if not node.released:
            self._used = max(self._used, node.owner.triggers_before) + 1
        node.released = False
        chain.device.force_trigger()
        self._forced = node, chain.device.position() + node.samples + chain.device.slack
        return True
