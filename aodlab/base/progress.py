"""The progress bar of long calculations and measurements."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Whether to show a progress bar, or a function to call instead with the steps that are done and their total.
Progress = bool | Callable[[int, int], None]


@contextmanager
def track_progress(progress: Progress, total: int, label: str, done: int = 0) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps, of which `done` have been taken already."""
    from tqdm import tqdm

    with tqdm(
        total=total,
        initial=done,
        desc=label,
        disable=progress is not True,
        mininterval=0.5,
        smoothing=0.05,
        file=sys.stdout,
        ncols=88,
    ) as bar:

        def count_step() -> None:
            nonlocal done
            done += 1
            bar.update()
            if callable(progress):
                progress(done, total)

        yield count_step
