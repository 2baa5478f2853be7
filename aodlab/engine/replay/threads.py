"""How callers, the thread that owns the card and the render thread hand work to each other.

They meet only in `queue.SimpleQueue` objects. Those are implemented in C, so Ctrl-C in a
caller cannot leave a lock held or a message half sent.
"""

import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_running = threading.local()  # On a render thread, its attribute `task` is the task that is being run.


class TaskCancelledError(Exception):
    """Ends a task that nobody waits for any more."""


def stop_if_cancelled() -> None:
    """Raise if this is a render thread whose task has been cancelled. Work that can take long calls this often."""
    task = getattr(_running, "task", None)
    if task is not None and task.is_cancelled:
        raise TaskCancelledError


class Task(Generic[T]):
    """A function that another thread runs, with a place for its outcome."""

    def __init__(self, function: Callable[[], T]) -> None:
        self.is_done = False
        self.is_cancelled = False
        self._function: Callable[[], T] | None = function
        self._value: Any = None
        self._error: BaseException | None = None
        self._signal: SimpleQueue[None] = SimpleQueue()

    def run(self, expected: type[BaseException] | tuple[type[BaseException], ...] = Exception) -> None:
        """Run the function, and keep its result or an error of the expected kind for whoever waits."""
        assert self._function is not None
        try:
            self._value = self._function()
        except expected as error:
            self._error = error
        self._function = None
        self.is_done = True
        self._signal.put(None)

    def wait(self, timeout: float) -> bool:
        """Wait for up to `timeout` seconds, and return whether the task is done."""
        try:
            self._signal.get(timeout=timeout)
        except Empty:
            return self.is_done
        return True

    def result(self) -> T:
        error = self._error
        self._error = None  # The error's traceback refers to this task, which would keep its samples alive.
        if error is not None:
            raise error
        value: T = self._value
        return value


class RenderThread:
    """Runs planning and rendering in order, and wakes the card's thread after each task."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._tasks: SimpleQueue[Task[Any] | None] = SimpleQueue()
        self.thread = threading.Thread(target=self._run, name="aodlab-render", daemon=True)

    def submit(self, function: Callable[[], T]) -> Task[T]:
        task = Task(function)
        self._tasks.put(task)
        return task

    def close(self, timeout: float) -> None:
        """End the thread, and give it time to leave the native core before the interpreter exits."""
        self._tasks.put(None)
        if self.thread.is_alive():
            self.thread.join(timeout)

    def _run(self) -> None:
        while task := self._tasks.get():
            if not task.is_cancelled:
                _running.task = task
                task.run()
                _running.task = None
                self._wake()
            del task


class Inbox:
    """The commands that wait for the card's thread.

    Attributes
    ----------
    heartbeat : int
        Rises whenever the thread comes for a command. If it stands still, a call to the driver has not returned.
    """

    def __init__(self) -> None:
        self.heartbeat = 0
        self._commands: SimpleQueue[Callable[[], None] | None] = SimpleQueue()

    def send(self, command: Callable[[], None]) -> None:
        self._commands.put(command)

    def wake(self) -> None:
        self._commands.put(None)

    def serve(self, timeout: float) -> bool:
        """Wait for up to `timeout` seconds, run the commands that have arrived, and return whether anything did."""
        self.heartbeat += 1
        if timeout <= 0 and self._commands.empty():
            return False
        try:
            command = self._commands.get(timeout=max(0, timeout))
        except Empty:
            return False
        # Commands that arrive meanwhile are left for the next call, so that a flood of them cannot stop all work.
        for _ in range(self._commands.qsize()):
            if command is not None:
                command()
            command = self._commands.get()
        if command is not None:
            command()
        return True
