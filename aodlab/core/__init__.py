"""The native core, which checks programs, synthesises samples and streams them to the card.

It is written in C++ and CUDA, and Python sees it as the module ``aodlab.core._native``. An installation that only
controls a remote engine can do without it. The functions here explain its absence to code that needs it.
"""

from importlib import import_module
from importlib.util import find_spec

from aodlab.base.errors import AodlabError

IS_BUILT = find_spec("aodlab.core._native") is not None


def _explain_missing_core() -> str:
    """Return the end of a sentence that begins with whatever needs the core."""
    try:
        # An installation without the core writes this module; see the overrides in pyproject.toml.
        reason = import_module("aodlab.core._not_built").REASON
    except ImportError:
        reason = "It has not been built for this Python; install aodlab with pip."
    return (
        f"needs aodlab's native core, which this installation lacks. {reason} "
        "Patterns, sequences and aodlab.remote.connect work without it, with `aodlab serve` on the card's computer."
    )


def require(feature: str) -> None:
    """Raise an AodlabError that names the feature, unless the native core is installed."""
    if not IS_BUILT:
        raise AodlabError(f"{feature} {_explain_missing_core()}")


class MissingCorePlaceholder:
    """A placeholder for a class or function that needs the native core, in an installation without it.

    Calling it, or any attribute of it such as ``Bench.simulated``, raises an AodlabError that explains what is missing.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *_: object, **__: object) -> None:
        require(self._name)

    def __getattr__(self, name: str) -> "MissingCorePlaceholder":
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def __getattr__(name: str) -> None:
    """Give ``from aodlab.core import _native`` a helpful error if the native core is not installed."""
    if name == "_native" and not IS_BUILT:
        raise ImportError(f"This part {_explain_missing_core()}")
    raise AttributeError(name)
