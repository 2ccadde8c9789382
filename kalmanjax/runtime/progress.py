"""Progress bars on standard error. Unless `show` says otherwise, only a terminal shows them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(show: bool | None, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number done."""
    with _bar(show, total) as update:
        yield lambda done: update(completed=done, description=f"{done:,} of {total:,} {unit}")


@contextmanager
def activity_bar(show: bool | None, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that takes a description and, if there is a `total`, the number done."""
    with _bar(show, total) as update:
        yield lambda description, done=None: update(description=description, completed=done)


@contextmanager
def _bar(show: bool | None, total: int | None) -> Iterator[Callable[..., None]]:
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    time = TimeElapsedColumn() if total is None else TimeRemainingColumn(elapsed_when_finished=True)
    columns = "{task.description}", BarColumn(), time
    with Progress(*columns, console=Console(stderr=True), transient=total is None) as bar:
        task = bar.add_task("Compiling", total=total)
        yield lambda **changes: bar.update(task, **changes)
