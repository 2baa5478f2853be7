"""What has been released stays."""

import inspect

from helpers import FORMATS

MODULES = (
    "",
    ".patterns",
    ".procedures",
    ".hardware",
    ".modules",
    ".plots",
    ".reports",
    ".widgets",
    ".atoms",
    ".remote",
)


def public_names():
    import importlib

    def signature(thing):
        found = inspect.signature(thing)
        kept = [
            p.replace(annotation=p.empty)
            for p in found.parameters.values()
            if not p.name.startswith("_") and p.name != "self"
        ]
        return str(found.replace(parameters=kept, return_annotation=found.empty))

    for module in MODULES:
        package = importlib.import_module(f"aodlab{module}")
        for name in sorted(package.__all__):
            thing, full = getattr(package, name), f"aodlab{module}.{name}"
            plain = not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException))
            yield full + ("" if plain else signature(thing))
            for member in sorted(vars(thing)) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    yield f"{full}.{member}" + (
                        signature(getattr(thing, member)) if callable(getattr(thing, member)) else ""
                    )
    from aodlab import modules
    from aodlab.reports import notebooks

    for name, procedure in sorted(modules.procedures().items()):
        yield f"notebook {name}: " + " ".join(notebooks.parameters(notebooks.read_notebook(procedure.notebook)))


def test_public_names_and_signatures_are_pinned():
    """A line of public.txt may gain an optional argument, and lines may be added; nothing may be taken away."""
    assert list(public_names()) == (FORMATS / "public.txt").read_text().splitlines()
