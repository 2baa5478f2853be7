"""Every name and signature that has been released stays."""

import inspect

from helpers import FORMATS
from public_api import exported_objects, public_members, result_classes

from aodlab import modules
from aodlab.reports import notebooks

MAX_ANNOTATION_LENGTH = 120  # characters


def describe_signature(value):
    """Return a callable's public parameters without their annotations, or nothing for any other value."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return ""
    signature = inspect.signature(value)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if not parameter.name.startswith("_") and parameter.name != "self"
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def describe_members(name, cls):
    for member in public_members(cls):
        yield f"{name}.{member}{describe_signature(getattr(cls, member, None))}"


def describe_public_api():
    for name, value in exported_objects():
        yield name + describe_signature(value)
        if inspect.isclass(value):
            yield from describe_members(name, value)
    for name, cls in result_classes():
        yield from describe_members(name, cls)
    for name, procedure in sorted(modules.procedures().items()):
        yield f"notebook {name}: " + " ".join(notebooks.read_parameters(notebooks.read_notebook(procedure.notebook)))


def test_public_names_and_signatures_are_pinned():
    """A line of public.txt may gain an optional argument, and lines may be added. Nothing may be taken away."""
    assert list(describe_public_api()) == (FORMATS / "public.txt").read_text().splitlines()


def public_callables():
    """Yield the name and the value of every public function, constructor and method."""
    exported = dict(exported_objects())
    for name, value in exported.items():
        if describe_signature(value):
            yield name, value
    for name, cls in (*exported.items(), *result_classes()):
        if inspect.isclass(cls):
            members = {f"{name}.{member}": getattr(cls, member, None) for member in public_members(cls)}
            yield from ((full_name, value) for full_name, value in members.items() if callable(value))


def test_signatures_are_short_enough_to_read_in_a_tooltip():
    """Python expands aliases such as ArrayLike, unless their module has ``from __future__ import annotations``."""
    lengths = {}
    for name, value in public_callables():
        signature = inspect.signature(value)
        annotations = [signature.return_annotation, *(item.annotation for item in signature.parameters.values())]
        lengths[name] = max(len(inspect.formatannotation(annotation)) for annotation in annotations)
    assert "aodlab.Calibration.from_curves" in lengths
    assert not {name: length for name, length in lengths.items() if length > MAX_ANNOTATION_LENGTH}
