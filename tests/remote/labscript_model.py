"""Stand-ins for the parts of labscript and BLACS that the device, the tab and the worker use.

They follow the rules of BLACS 3.2, in its device_base_class.py, tab_base_classes.py and experiment_queue.py:

- An exception in a worker's job is added to the tab's error message, and the job's result is None.
- An exception in the tab itself is fatal: the tab must be restarted. The tab raises one if the worker's ``init`` has
  failed, and if ``transition_to_manual`` or either abort gives a result that is not true.
- If ``transition_to_buffered`` gives None, the tab aborts the transition and the shot fails.
- A shot also fails if the tab has an error message before or after either transition. The user can close the message.
"""

import importlib
import logging
import sys
from contextlib import suppress
from functools import wraps
from queue import SimpleQueue
from types import SimpleNamespace

import pytest

MODE_MANUAL = 1
MODE_TRANSITION_TO_BUFFERED = 2
MODE_TRANSITION_TO_MANUAL = 4
MODE_BUFFERED = 8
PACKAGE = "aodlab.remote.labscript"
MODULES_THAT_NEED_LABSCRIPT = ("device", "tab", "worker")


class FatalTabError(Exception):
    """BLACS would say "You must restart this device to continue"."""


class TriggerableDevice:
    """Keeps the times of its pulses."""

    def __init__(self, name, parent_device, connection):
        self.name = name
        self.pulse_times = []

    def trigger(self, t, duration):
        self.pulse_times.append(t)

    def generate_code(self, file):
        pass

    def init_device_group(self, file):
        return file.create_group(f"devices/{self.name}")


class Worker:
    logger = logging.getLogger("BLACS.worker")


def define_state(allowed_modes, queue_state_indefinitely):
    """Make a method run its generator, as the tab's main loop does. In the wrong mode, the call is dropped."""

    def decorate(method):
        @wraps(method)
        def run(tab, *arguments):
            if not tab.mode & allowed_modes:
                return
            generator = method(tab, *arguments)
            result = None
            with suppress(StopIteration):
                while True:
                    result = tab.run_job(*generator.send(result))

        return run

    return decorate


class DeviceTab:
    def __init__(self, **properties):
        connection = SimpleNamespace(properties=properties)
        self.settings = {"connection_table": SimpleNamespace(find_by_name=lambda _: connection)}
        self.device_name = "aods"
        self.mode = MODE_MANUAL
        self.error_message = ""
        self.initialise_workers()

    def create_worker(self, name, class_path, attributes):
        module_name, class_name = class_path.rsplit(".", 1)
        self._worker = getattr(importlib.import_module(module_name), class_name)()
        vars(self._worker).update(attributes)
        self.run_job("init", ())
        if self.error_message:
            raise FatalTabError(self.error_message)

    def queue_work(self, worker_name, method_name, *arguments):
        return method_name, arguments

    def run_job(self, method_name, arguments):
        method = getattr(self._worker, method_name)
        try:
            return method(*arguments)
        except Exception as error:
            self.error_message += f"{type(error).__name__}: {error}\n"
            return None

    def _return_to_manual(self, method_name):
        if not (yield self.queue_work(self.primary_worker, method_name)):
            raise FatalTabError(f"{method_name} has failed. {self.error_message}")
        self.mode = MODE_MANUAL

    @define_state(MODE_MANUAL, True)
    def transition_to_buffered(self, path, notify_queue):
        self.mode = MODE_TRANSITION_TO_BUFFERED
        values = yield self.queue_work(self.primary_worker, "transition_to_buffered", self.device_name, path, {}, True)
        if values is None:
            notify_queue.put([self.device_name, "fail"])
            yield from self._return_to_manual("abort_transition_to_buffered")
        else:
            self.mode = MODE_BUFFERED
            notify_queue.put([self.device_name, "success"])

    @define_state(MODE_BUFFERED, False)
    def abort_buffered(self, notify_queue):
        yield from self._return_to_manual("abort_buffered")
        notify_queue.put([self.device_name, "success"])

    @define_state(MODE_BUFFERED, False)
    def transition_to_manual(self, notify_queue, program=False):
        self.mode = MODE_TRANSITION_TO_MANUAL
        yield from self._return_to_manual("transition_to_manual")
        notify_queue.put([self.device_name, "success"])


def run_shot(tab, path, experiment):
    """Run a shot as BLACS's queue does. Return the tab's error message, and close it as the user would.

    `experiment` is called between the two transitions. If it returns "abort", the user has pressed Abort.
    """
    assert tab.mode == MODE_MANUAL and not tab.error_message
    notifications = SimpleQueue()
    tab.transition_to_buffered(path, notifications)
    _, result = notifications.get_nowait()
    if result == "fail" or tab.error_message or experiment() == "abort":
        tab.abort_buffered(notifications)
    else:
        tab.transition_to_manual(notifications)
        notifications.get_nowait()
    assert tab.mode == MODE_MANUAL
    message = tab.error_message
    tab.error_message = ""
    return message


def install(monkeypatch: pytest.MonkeyPatch):
    """Put the stand-ins in place of the real packages, and import aodlab's modules on top of them."""
    this_module = sys.modules[__name__]
    stand_ins = {
        "labscript": SimpleNamespace(TriggerableDevice=TriggerableDevice, set_passed_properties=lambda _: lambda f: f),
        "labscript_utils": SimpleNamespace(),
        "labscript_utils.h5_lock": SimpleNamespace(),
        "blacs.device_base_class": this_module,
        "blacs.tab_base_classes": this_module,
        "qtutils.qt": SimpleNamespace(QtWidgets=None),
    }
    for name, module in stand_ins.items():
        monkeypatch.setitem(sys.modules, name, module)
    return SimpleNamespace(
        **{name: importlib.import_module(f"{PACKAGE}.{name}") for name in MODULES_THAT_NEED_LABSCRIPT}
    )


def uninstall():
    """Forget the modules that were imported on top of the stand-ins."""
    for name in MODULES_THAT_NEED_LABSCRIPT:
        del sys.modules[f"{PACKAGE}.{name}"]
        delattr(sys.modules[PACKAGE], name)
