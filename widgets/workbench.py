"""The workbench, which combines all the panels."""

from typing import Any

import ipywidgets as w

from aodlab.calibration.calibration import Calibration, calibration_digest
from aodlab.experiment.experiment import ExperimentContent
from aodlab.patterns.pattern import Pattern
from aodlab.widgets.calibration import CalibrationPanel
from aodlab.widgets.controls import PANEL_LOCK, MessageLine, button, hint, panel_body, row, set_visible, styled
from aodlab.widgets.experiment_tab import ExperimentTab
from aodlab.widgets.monitor import MonitorPanel
from aodlab.widgets.panel import Panel, PanelHooks, PanelWork
from aodlab.widgets.pattern import PatternPanel
from aodlab.widgets.pattern_settings import gives_same_light
from aodlab.widgets.procedures import ProceduresPanel
from aodlab.widgets.sequence import SequencePanel


class Workbench(Panel):
    """All the panels in one widget: five tabs beside the monitor, under a bar with Blank and Stop.

    Display it as the last line of a notebook's cell. Opening it does not change the light, and running the cell
    again replaces it with one that has the same work. In a notebook, an automatic copy of that work outlasts the
    kernel.

    Parameters
    ----------
    engine : Engine
        The engine to control.

    Attributes
    ----------
    pattern : PatternPanel
        The tab that edits the pattern.
    sequence : SequencePanel
        The tab that builds and plays a sequence.
    calibration : CalibrationPanel
        The tab that measures, fits and applies a calibration.
    procedures : ProceduresPanel
        The tab that runs procedures.
    monitor : MonitorPanel
        The camera, the spectrum and the engine's counters.

    Examples
    --------
    >>> from aodlab.widgets import Workbench
    >>> with Engine() as engine:
    ...     workbench = Workbench(engine)
    ...     print(len(workbench.pattern.pattern.x))
    ...     workbench.close()
    5
    """

    def _build(self) -> Any:
        self._hooks: list[PanelHooks] = []
        self.pattern = PatternPanel(self.engine, _hooks=self._hooks)
        self.sequence = SequencePanel(self.engine, _hooks=self._hooks)
        self.calibration = CalibrationPanel(self.engine, _hooks=self._hooks)
        self.procedures = ProceduresPanel(self.engine, _hooks=self._hooks)
        # The monitor is refreshed last, so that an error of the camera keeps no other panel from refreshing.
        self.monitor = MonitorPanel(self.engine, _hooks=self._hooks)

        # These were opened, and are offered to the user, since opening must not change the light.
        self._offered_pattern: Pattern | None = None
        self._offered_calibration: Calibration | None = None
        self._state_at_offer: tuple[object, ...] = ()
        message = styled(MessageLine(), "offer")
        self._offer_text = hint(flex="1")
        use_button = button("Use now", self._use_offered, message, "This changes the light", "primary")
        dismiss_button = button("Dismiss", self._dismiss_offer, message, "Go on with what is in use")
        self._offer_row = styled(row(self._offer_text, use_button, dismiss_button, display="none"), "offer")

        self._experiment = ExperimentTab(self._collect_content, self._open_content, message)
        self._experiment.begin()
        tabs = w.Tab(
            [self.pattern, self.sequence, self.calibration, self.procedures, panel_body([self._experiment])],
            titles=["Pattern", "Sequence", "Calibration", "Procedures", "Experiment"],
            layout={"margin": "0"},
        )
        panels = w.HBox([tabs, styled(self.monitor, "side")], layout={"flex_flow": "row wrap"})
        return w.VBox([self._offer_row, message, panels])

    def _collect_work(self, work: PanelWork) -> None:
        for hooks in self._hooks:
            hooks.collect_work(work)
        if self._offered_calibration is not None:
            work.content = work.content._replace(calibration=self._offered_calibration)

    def _open_work(self, work: PanelWork) -> None:
        engine = self.engine
        pattern = work.content.edited_pattern
        calibration = work.content.calibration
        in_use = engine.calibration
        if calibration and in_use and calibration_digest(calibration) == calibration_digest(in_use):
            calibration = None
        is_playing = pattern is None or gives_same_light(engine.pattern, pattern)
        self._offered_pattern = None if is_playing else pattern
        self._offered_calibration = calibration
        self._state_at_offer = (engine.latest, engine.calibration)
        self._show_offer()
        for hooks in self._hooks:
            hooks.open_work(work)

    def _recover_work(self) -> None:
        self._experiment.recover()

    def _collect_content(self) -> ExperimentContent:
        work = PanelWork(ExperimentContent())
        self._collect_work(work)
        return work.content

    def _open_content(self, content: ExperimentContent) -> None:
        self._open_work(PanelWork(content))

    def _show_offer(self) -> None:
        offers = {"pattern": self._offered_pattern, "calibration": self._offered_calibration}
        names = [name for name, offer in offers.items() if offer is not None]
        verb = "is" if len(names) == 1 else "are"
        self._offer_text.value = f"Your work has been opened, but its {' and '.join(names)} {verb} not in use yet."
        set_visible(self._offer_row, bool(names))

    def _use_offered(self) -> None:
        self._require_light_available()
        if self._offered_calibration is not None:
            self.engine.calibration = self._offered_calibration
        if self._offered_pattern is not None:
            self.engine.glide(self._offered_pattern)
        self._dismiss_offer()

    def _dismiss_offer(self) -> None:
        self._offered_pattern = None
        self._offered_calibration = None
        self._show_offer()

    def _withdraw_outdated_offers(self) -> None:
        """Stop offering a pattern once any other has been played, and a calibration once any other is applied."""
        ticket_at_offer, calibration_at_offer = self._state_at_offer
        if self.engine.latest is not ticket_at_offer and self.engine.pattern is not None:
            self._offered_pattern = None
        if self.engine.calibration is not calibration_at_offer:
            self._offered_calibration = None
        self._show_offer()

    async def _refresh(self) -> None:
        with PANEL_LOCK:
            if self._offered_pattern is not None or self._offered_calibration is not None:
                self._withdraw_outdated_offers()
            self._experiment.update_copy()
        for hooks in self._hooks:
            await hooks.refresh()

    def _before_closing(self) -> None:
        with PANEL_LOCK:
            self._experiment.update_copy(at_once=True)
