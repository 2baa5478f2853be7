"""The grid on which the target of a rearrangement is painted. site_painter.js draws it."""

from pathlib import Path

import anywidget
import traitlets

from aodlab.base.errors import AodlabError
from aodlab.experiment.rearrangement import mask_text, target_mask
from aodlab.patterns.generators import random_occupancy
from aodlab.patterns.pattern import Pattern


class SitePainter(anywidget.AnyWidget):  # type: ignore[misc]
    """Shows the sites with a random loading, and lets the user paint those that are to be filled.

    The masks are texts, as ``aodlab.experiment.rearrangement`` describes them.
    """

    _esm = Path(__file__).with_name("site_painter.js").read_text(encoding="utf-8")
    painted = traitlets.Unicode().tag(sync=True)
    occupancy = traitlets.Unicode().tag(sync=True)

    def __init__(self) -> None:
        super().__init__()
        self._sites: Pattern | None = None

    @property
    def target(self) -> str:
        """The painted target, or an empty text if it is the default one, which suits any number of sites."""
        is_default = self._sites is not None and self.painted == mask_text(target_mask("", self._sites))
        return "" if is_default else str(self.painted)

    def set_sites(self, sites: Pattern) -> None:
        """Show these sites. What was painted stays if it fits them."""
        target = self.target
        self._sites = sites
        self.show_target(target)

    def show_target(self, target: str) -> None:
        if self._sites is None:
            return
        try:
            self.painted = mask_text(target_mask(target, self._sites))
        except AodlabError:
            self.painted = mask_text(target_mask("", self._sites))

    def show_loading(self, probability: float, seed: float) -> None:
        is_valid = 0 <= probability <= 1
        if self._sites is not None:
            self.occupancy = mask_text(random_occupancy(self._sites, probability, int(seed))) if is_valid else ""
