"""The BLACS tab: where the server is, and a Blank button."""

from collections.abc import Generator
from typing import Any

from blacs.device_base_class import DeviceTab
from blacs.tab_base_classes import MODE_BUFFERED, MODE_MANUAL, define_state
from qtutils.qt import QtWidgets

_WORKER = "main_worker"


class AODLabTab(DeviceTab):  # type: ignore[misc]
    def initialise_GUI(self) -> None:
        button = QtWidgets.QPushButton("Blank")
        button.clicked.connect(lambda: self.blank())
        self.get_tab_layout().addWidget(button)

    def initialise_workers(self) -> None:
        properties = self.settings["connection_table"].find_by_name(self.device_name).properties
        arguments = {key: properties[key] for key in ("host", "port", "tls")}
        self.create_worker(_WORKER, "aodlab.remote.labscript.worker.AODLabWorker", arguments)
        self.primary_worker = _WORKER

    @define_state(MODE_MANUAL | MODE_BUFFERED, True)  # type: ignore[untyped-decorator]
    def blank(self) -> Generator[Any, Any, None]:
        yield self.queue_work(_WORKER, "blank")
