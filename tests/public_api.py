"""Lists the public API. The pinned names and the docstring check both read this list."""

import importlib
import inspect

PUBLIC_MODULES = (
    "aodlab",
    "aodlab.patterns",
    "aodlab.procedures",
    "aodlab.hardware",
    "aodlab.modules",
    "aodlab.plots",
    "aodlab.reports",
    "aodlab.widgets",
    "aodlab.atoms",
    "aodlab.remote",
    "aodlab.experiment",
)

# Users receive objects of these classes but never construct them, so only their members are public.
RESULT_CLASSES = {
    "Ticket": "aodlab.engine.ticket",
    "Stats": "aodlab.engine.player",
    "Preview": "aodlab.synthesis.preview",
    "Plan": "aodlab.patterns.transport",
    "Shot": "aodlab.atoms.closed_loop.shot",
    "Client": "aodlab.remote.client",
    "RemoteTicket": "aodlab.remote.client",
    "Server": "aodlab.remote.server",
}

# The parts of a simulated bench, each with its module and the members that the reference shows.
SIMULATED_CLASSES = {
    "SimulatedCamera": ("aodlab.simulation.instruments", ("snap", "arm", "pulse_trigger", "next_frame", "disarm")),
    "SimulatedMeter": ("aodlab.simulation.instruments", ("read", "wait")),
    "SimulatedPhotodiode": ("aodlab.simulation.instruments", ("trace",)),
    "SimulatedCard": ("aodlab.simulation.card", ("speed", "marker", "pulse_start", "pulse_trigger")),
}


def exported_objects():
    """Yield the full name and the value of everything in a public module's ``__all__``."""
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        for name in sorted(module.__all__):
            yield f"{module_name}.{name}", getattr(module, name)


def result_classes():
    """Yield the name and the class of each result type."""
    for name, module_name in RESULT_CLASSES.items():
        yield name, getattr(importlib.import_module(module_name), name)


def public_members(cls):
    """Return the sorted names of a class's own public methods, properties and annotated fields."""
    names = {*vars(cls), *inspect.get_annotations(cls)}
    return sorted(name for name in names if not name.startswith("_"))
