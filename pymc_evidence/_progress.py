"""A progress bar in PyMC's style, which appears only once the work has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pymc.progress_bar import CustomProgress, default_progress_theme
from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Callable[[str, float], None]]:
    """Yield `report(stage, fraction_done)`."""
    start = time.monotonic()
    bar: Any = None
    tasks: dict[str, Any] = {}

    def report(stage: str, fraction: float) -> None:
        nonlocal bar
        if not enabled or time.monotonic() - start < DELAY_SECONDS:
            return
        if bar is None:
            columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
            bar = stack.enter_context(CustomProgress(*columns, console=Console(theme=default_progress_theme)))
        if stage not in tasks:
            finish()
            tasks[stage] = bar.add_task(stage, total=1.0)
        bar.update(tasks[stage], completed=fraction)

    def finish() -> None:
        for task in tasks.values():
            bar.update(task, completed=1.0)

    with ExitStack() as stack:
        yield report
        finish()
