"""`aodlab serve`, with the options of ARTIQ's controllers."""

import logging
import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aodlab.base.errors import AodlabError
from aodlab.remote import access, wire

_LOOPBACK = ["127.0.0.1", "::1"]
_ENDINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_FLAGS = {"Pass allow,": "Pass --allow for", "or tls, for": "or --ssl for"}


def serve(
    bench: Annotated[Path | None, Argument(help="A bench file. By default, the simulated bench.")] = None,
    calibration: Annotated[Path | None, Option(help="A calibration file.")] = None,
    port: Annotated[int, Option("--port", "-p", help="0 picks a free one.")] = wire.PORT,
    bind: Annotated[list[str] | None, Option(help="A further address to listen on, or * for all.")] = None,
    no_localhost_bind: Annotated[bool, Option("--no-localhost-bind", help="Listen only on those.")] = False,
    allow: Annotated[list[str] | None, Option(help="An address, network or name that may connect.")] = None,
    ssl: Annotated[
        tuple[Path, Path, Path] | None, Option(metavar="CERT KEY PEER", help="Admit only these client certificates.")
    ] = None,
    verbose: Annotated[int, Option("--verbose", "-v", count=True, help="Undoes a -q.")] = 0,
    quiet: Annotated[int, Option("--quiet", "-q", count=True, help="Log only warnings.")] = 0,
) -> None:
    """Serve an engine to ARTIQ, labscript or aodlab.remote.connect. However it ends, the output is left at zero."""
    from aodlab import Bench, Calibration, Engine, remote

    level = logging.WARNING if quiet > verbose else logging.INFO
    logging.basicConfig(format="%(levelname)s:%(name)s:%(asctime)s %(message)s")  # as ARTIQ's manager parses it
    logging.getLogger("aodlab.remote").setLevel(level)
    local = [] if no_localhost_bind else _LOOPBACK
    hosts = [access.EVERYWHERE] if access.EVERYWHERE in (bind or ()) else [*local, *(bind or ())]
    ended: list[int] = []
    for ending in _ENDINGS:
        signal.signal(ending, lambda number, _: ended.append(number))
    loaded = Calibration.load(calibration) if calibration else None
    with Engine(Bench.load(bench) if bench else None, loaded) as engine:
        try:
            server = remote.serve(engine, port=port, host=hosts, allow=allow + local if allow else None, tls=ssl)
        except AodlabError as error:
            message = str(error)
            for python, typed in _FLAGS.items():
                message = message.replace(python, typed)
            raise AodlabError(message) from None
        with server:
            kind = "simulated" if engine.bench.is_simulated else "real"
            print(f"Serving the {kind} bench on {', '.join(hosts)}, port {server.port}", flush=True)
            while not ended and not server.wait(0.05):
                fault = engine.stats.fault
                if fault and not engine.stats.running:  # so that a manager starts it again
                    raise AodlabError(fault)
