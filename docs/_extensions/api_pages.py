"""A Sphinx extension that writes the API reference into docs/api, from the list in tests/public_api.py.

Each public module gets a page with a table of its contents, and each class and function gets a page of its own.
"""

import importlib
import inspect

from numpydoc.xref import DEFAULT_LINKS
from public_api import PUBLIC_MODULES, RESULT_CLASSES, SIMULATED_CLASSES, exported_objects, public_members

RESULTS_INTRODUCTION = "Functions and methods return objects of these classes. You never construct them yourself."
SIMULATED_INTRODUCTION = "A simulated bench has these as its ``camera``, ``power_meter``, ``photodiode`` and ``card``."


def heading(title):
    return f"{title}\n{'=' * len(title)}\n"


def directive(name, argument="", options=(), content=()):
    """Return the text of a reStructuredText directive."""
    lines = [f".. {name}:: {argument}", *(f"   {option}" for option in options), ""]
    lines += [f"   {line}" for line in content]
    return "\n".join(lines) + "\n"


def documented_members(cls):
    """Return the names of a class's methods and properties. Its own docstring describes its plain fields."""
    members = {name: inspect.getattr_static(cls, name, None) for name in public_members(cls)}
    descriptors = [name for name, member in members.items() if hasattr(member, "__get__")]
    return [name for name in descriptors if not inspect.ismemberdescriptor(members[name])]


def object_page(module_name, name, *, is_result=False, members=None):
    """Return the page of one class or function.

    A result class is shown without its module and its constructor. ``members`` selects the members to show.
    """
    value = getattr(importlib.import_module(module_name), name)
    if not inspect.isclass(value):
        body = directive("autofunction", name)
    elif issubclass(value, BaseException):
        body = directive("autoexception", name, [":show-inheritance:"])
    else:
        members = members or documented_members(value)
        options = [f":members: {', '.join(members)}"] if members else []
        body = directive("autoclass", f"{name}()" if is_result else name, options)
    title = name if is_result else f"{module_name}.{name}"
    return "\n".join([heading(title), directive("currentmodule", module_name), body])


def contents_table(full_names):
    """Return a table with the summaries of these objects, and the entries for their pages in the sidebar."""
    table = directive("autosummary", options=[":nosignatures:"], content=[f"~{name}" for name in full_names])
    entries = [f"{name.rpartition('.')[2]} <{name}>" for name in full_names]
    sidebar = directive("toctree", options=[":hidden:"], content=entries)
    return "\n".join([directive("currentmodule", "None"), table, sidebar])


def module_pages(module_name):
    """Yield the name and the text of a module's page, and of the page of each of its classes and functions."""
    module = importlib.import_module(module_name)
    callables = [name for name in sorted(module.__all__) if callable(getattr(module, name))]
    constants = [name for name in sorted(module.__all__) if name not in callables]
    parts = [
        heading(module_name),
        directive("automodule", module_name),
        contents_table([f"{module_name}.{name}" for name in callables]),
        directive("currentmodule", module_name),
    ]
    if constants:
        parts.append(directive("rubric", "Constants"))
        parts += [directive("py:data", name, [f":value: {getattr(module, name):g}"]) for name in constants]
    yield module_name, "\n".join(parts)
    for name in callables:
        yield f"{module_name}.{name}", object_page(module_name, name)


def result_pages():
    """Yield the name and the text of the page that lists the result classes, and of the page of each."""
    full_names = [f"{module_name}.{name}" for name, module_name in RESULT_CLASSES.items()]
    yield "results", "\n".join([heading("Result classes"), RESULTS_INTRODUCTION, "", contents_table(full_names)])
    for name, module_name in RESULT_CLASSES.items():
        yield f"{module_name}.{name}", object_page(module_name, name, is_result=True)


def simulated_pages():
    """Yield the name and the text of the page that lists the simulated instruments, and of the page of each."""
    full_names = [f"{module_name}.{name}" for name, (module_name, _) in SIMULATED_CLASSES.items()]
    parts = [heading("Simulated instruments"), SIMULATED_INTRODUCTION, "", contents_table(full_names)]
    yield "simulated", "\n".join(parts)
    for name, (module_name, members) in SIMULATED_CLASSES.items():
        yield f"{module_name}.{name}", object_page(module_name, name, is_result=True, members=members)


def write_pages(app):
    """Replace the pages in docs/api, which Git ignores."""
    folder = app.srcdir / "api"
    folder.mkdir(exist_ok=True)
    for old_page in folder.glob("*.rst"):
        old_page.unlink()
    pages = dict(result_pages()) | dict(simulated_pages())
    for module_name in PUBLIC_MODULES:
        pages.update(module_pages(module_name))
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def link_class_names(_app, config):
    """Make the names of public classes link to their pages where a docstring gives them as a type."""
    classes = [full_name for full_name, value in exported_objects() if inspect.isclass(value)]
    classes += [f"{module_name}.{name}" for name, module_name in RESULT_CLASSES.items()]
    classes += [f"{module_name}.{name}" for name, (module_name, _) in SIMULATED_CLASSES.items()]
    links = {full_name.rpartition(".")[2]: f":class:`~{full_name}`" for full_name in classes}
    # By default numpydoc links types such as bool to the manuals of Python and NumPy, which needs the network.
    unlinked = {name: f":code:`{name}`" for name in DEFAULT_LINKS}
    config.numpydoc_xref_aliases = unlinked | links


def setup(app):
    app.connect("config-inited", link_class_names, priority=400)  # This must run before numpydoc reads its settings.
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
