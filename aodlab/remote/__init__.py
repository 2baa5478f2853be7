"""An engine for the experiment's control system, over ARTIQ's protocol. The client needs no native core."""

from aodlab.remote.client import connect
from aodlab.remote.server import serve

__all__ = ["connect", "serve"]
