"""The command ``aodlab serve``, which takes the same options as ARTIQ's controllers."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aodlab.base.errors import AodlabError
from aodlab.base.platform import on_stop_request
from aodlab.remote import access, wire
from aodlab.remote.server import Server

_LOOPBACK_ADDRESSES = ["127.0.0.1", "::1"]
_POLL_INTERVAL = 0.05  # seconds
_LOG_FORMAT = "%(levelname)s:%(name)s:%(asctime)s %(message)s"  # ARTIQ's controller manager parses this format.


def serve(
    bench: Annotated[Path | None, Argument(help="A bench file. By default, the simulated bench.")] = None,
    calibration: Annotated[Path | None, Option(help="A calibration file.")] = None,
    port: Annotated[int, Option("--port", "-p", help="The TCP port; 0 picks a free one.")] = wire.DEFAULT_PORT,
    bind: Annotated[list[str] | None, Option(help="A further address to listen on, or * for all.")] = None,
    no_localhost_bind: Annotated[
        bool, Option("--no-localhost-bind", help="Listen only on the addresses given with --bind.")
    ] = False,
    allow: Annotated[list[str] | None, Option(help="An address, network or name that may connect.")] = None,
    ssl: Annotated[
        tuple[Path, Path, Path] | None,
        Option(
            metavar="CERT KEY PEER",
            help="Use TLS, with the server's certificate, its key, and the clients' certificates to trust.",
        ),
    ] = None,
    verbose: Annotated[int, Option("--verbose", "-v", count=True, help="Undo one -q.")] = 0,
    quiet: Annotated[int, Option("--quiet", "-q", count=True, help="Log only warnings.")] = 0,
    experiment: Annotated[
        Path | None, Option(help="An experiment file from the workbench. Clients play its sequences by name.")
    ] = None,
    loop: Annotated[
        Path | None, Option(help="A loop file. The closed loop then rearranges atoms on each triggered frame.")
    ] = None,
) -> None:
    """Serve an engine to ARTIQ, labscript or aodlab.remote.connect. However it ends, the output is left at zero."""
    from aodlab import Bench, Calibration, Engine
    from aodlab.cli.loop_file import LoopSettings
    from aodlab.cli.served_experiment import ServedExperiment
    from aodlab.engine.factory import simulated_bench_for
    from aodlab.remote.server_state import ServerState

    logging.basicConfig(format=_LOG_FORMAT)
    for logger in ("aodlab.remote", "aodlab.loop"):
        logging.getLogger(logger).setLevel(logging.WARNING if quiet > verbose else logging.INFO)
    local_hosts = [] if no_localhost_bind else _LOOPBACK_ADDRESSES
    bound_hosts = bind or []
    hosts = [access.ALL_INTERFACES] if access.ALL_INTERFACES in bound_hosts else local_hosts + bound_hosts
    allowed_hosts = allow + local_hosts if allow else None
    stop_requests: list[bool] = []  # A signal handler must not take a lock, so this is no Event.
    on_stop_request(lambda: stop_requests.append(True))
    try:
        settings = access.checked_settings(port, hosts, allowed_hosts, ssl)
    except access.UnprotectedAddressError as error:
        raise AodlabError(
            f"{error.danger} Pass --allow for the hosts that may connect, or --ssl for client certificates."
        ) from None
    loaded_bench = Bench.load(bench) if bench else None
    loaded_calibration = Calibration.load(calibration) if calibration else None
    served_experiment = ServedExperiment(experiment) if experiment else None
    if served_experiment and loaded_calibration is None:
        loaded_calibration = served_experiment.calibration_for(loaded_bench)
    loaded_bench = loaded_bench or simulated_bench_for(loaded_calibration)
    loop_settings = LoopSettings(loop, loaded_bench, loaded_calibration) if loop else None
    with ExitStack() as stack:
        # Opening the card resets it, so that comes last. A command that fails must leave the light as it is.
        listeners = [stack.enter_context(listener) for listener in access.listen(settings.addresses, settings.port)]
        if loop_settings:
            loop_settings.try_camera()
        engine = stack.enter_context(Engine(loaded_bench, loaded_calibration))
        state = ServerState(engine)
        if served_experiment:
            served_experiment.store_in(state)
        if loop_settings:
            closed_loop = stack.enter_context(loop_settings.start(engine))
            stack.callback(engine.close)  # The light goes off first, since writing a long log takes a while.
            logging.getLogger("aodlab.loop").info("The closed loop is running, and logs to %s", closed_loop.log)
        server = stack.enter_context(Server(state, listeners, settings))
        kind = "simulated" if engine.bench.is_simulated else "real"
        print(f"Serving the {kind} bench on {', '.join(hosts)}, port {server.port}", flush=True)
        while not stop_requests and not server.wait(_POLL_INTERVAL):
            fault = engine.stats.fault
            if fault and not engine.stats.running:  # Exiting lets a controller manager start the server again.
                raise AodlabError(fault)
