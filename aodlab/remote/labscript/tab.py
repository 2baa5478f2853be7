"""The BLACS tab, which has a Blank button and tells the worker where the server is."""

from collections.abc import Generator
from typing import Any

from blacs.device_base_class import DeviceTab
from blacs.tab_base_classes import MODE_BUFFERED, MODE_MANUAL, define_state
from qtutils.qt import QtWidgets

_WORKER_NAME = "main_worker"


class AODLabTab(DeviceTab):  # type: ignore[misc]
    """The tab of an ``AODLab`` device. BLACS fixes the names of the two methods that initialise it."""

    def initialise_GUI(self) -> None:
        button = QtWidgets.QPushButton("Blank")
        button.clicked.connect(lambda: self.blank())
        self.get_tab_layout().addWidget(button)

    def initialise_workers(self) -> None:
        properties = self.settings["connection_table"].find_by_name(self.device_name).properties
        arguments = {key: properties[key] for key in ("host", "port", "tls")}
        self.create_worker(_WORKER_NAME, "aodlab.remote.labscript.worker.AODLabWorker", arguments)
        self.primary_worker = _WORKER_NAME

    def transition_to_manual(self, notify_queue: Any, program: bool = False) -> None:
        """Have the worker judge the shot, and then return to manual mode as every tab does.

        A failure of the transition itself would be fatal to the tab. An error in a job before it is only shown. BLACS
        sees it when the transition ends, pauses its queue, and puts the shot back.
        """
        self.check_shot()
        super().transition_to_manual(notify_queue, program)

    @define_state(MODE_BUFFERED, False)  # type: ignore[untyped-decorator]
    def check_shot(self) -> Generator[Any, Any, None]:
        """Ask the worker whether every step has played."""
        yield self.queue_work(_WORKER_NAME, "check_shot")

    @define_state(MODE_MANUAL | MODE_BUFFERED, True)  # type: ignore[untyped-decorator]
    def blank(self) -> Generator[Any, Any, None]:
        """Ask the worker to switch the light off."""
        yield self.queue_work(_WORKER_NAME, "blank")
