"""The native core. A build for a control computer leaves it out."""

from importlib.util import find_spec

from aodlab.base.errors import AodlabError

IS_BUILT = find_spec("aodlab.core._native") is not None
_MISSING = (
    "needs aodlab's native core, which this installation lacks: it is built on Linux, with a C++20 compiler. "
    "Patterns, sequences and aodlab.remote.connect work without it, so run `aodlab serve` on the card's computer."
)


def require(what: str) -> None:
    if not IS_BUILT:
        raise AodlabError(f"{what} {_MISSING}")


class Absent:
    """Stands in for a name that needs the core, and says so when it is used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *_: object, **__: object) -> None:
        require(self._name)

    def __getattr__(self, name: str) -> "Absent":
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def __getattr__(name: str) -> None:
    if name == "_native" and not IS_BUILT:
        raise ImportError(f"This part {_MISSING}")
    raise AttributeError(name)
