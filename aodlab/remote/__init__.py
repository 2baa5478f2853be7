"""Remote control of an engine by the experiment's control system, over ARTIQ's protocol.

The client works without the native core, so a control computer needs no compiler.
"""

from aodlab.remote.client import connect
from aodlab.remote.server import serve

__all__ = ["connect", "serve"]
