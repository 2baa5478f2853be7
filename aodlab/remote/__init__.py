"""An engine for the experiment's control system, over ARTIQ's protocol. The client needs no native core."""

from aodlab.remote.client import Client, connect
from aodlab.remote.server import Server, serve

__all__ = ["Client", "Server", "connect", "serve"]
