"""The part of the monitor that shows how well a closed rearrangement loop fills its target."""

import ipywidgets as w
import numpy as np

from aodlab.atoms.closed_loop import closed_loop_of
from aodlab.engine import Engine
from aodlab.plots.live import FillingCurve
from aodlab.widgets.controls import PANEL_LOCK, FigureWidget, MessageLine, set_visible, tiles_html

_STATE_LABEL = "Closed loop"


def is_loop_active(engine: Engine) -> bool:
    """Return whether a closed loop is using the engine and its camera."""
    loop = closed_loop_of(engine)
    return loop is not None and loop.state in ("running", "paused")


class FillingView(w.VBox):  # type: ignore[misc]
    """Shows the latest closed loop of an engine. It is hidden if there has been none."""

    def __init__(self, engine: Engine, width: int) -> None:
        self._engine = engine
        self._shown_state: tuple[object, ...] = ()
        self._tiles = w.HTML()
        self._message = MessageLine()
        self._curve = FillingCurve(width)
        figure = FigureWidget(self._curve.plot, tooltip="The planned filling is what results if no atom is lost")
        super().__init__([self._tiles, self._message, figure], layout={"display": "none"})

    def refresh(self) -> None:
        loop = closed_loop_of(self._engine)
        if loop is None or (id(loop), loop.state, loop.shots) == self._shown_state:
            return
        self._shown_state = (id(loop), loop.state, loop.shots)
        shots = list(loop.recent)
        measured = np.array([shot.filling for shot in shots], float)
        planned = np.array([shot.planned_filling for shot in shots], float)
        kind, fillings = ("measured", measured) if np.isfinite(measured).any() else ("planned", planned)
        mean_text = f"{100 * np.nanmean(fillings):.1f} %" if np.isfinite(fillings).any() else "–"
        readings = [
            (_STATE_LABEL, loop.state),
            ("Shots done", f"{loop.counts.get('done', 0):,} of {loop.shots:,}"),
            (f"Filling, {kind}", mean_text),
        ]
        has_failed = loop.state == "failed"
        with PANEL_LOCK:
            self._tiles.value = tiles_html(readings, [_STATE_LABEL] if has_failed else [])
            self._message.show_problem(loop.message if has_failed else "")
            self._curve.draw([shot.index for shot in shots], measured, planned)
            set_visible(self, True)
