"""How far a sweep has come: a bar on a terminal, and a line now and then in a log or notebook."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 30


@contextlib.contextmanager
def progress_bar(done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each solve."""
    console = Console(stderr=True, force_jupyter=False)
    columns = BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True)
    line = bar.add_task(f"{done:,} of {total:,} solves", total=total, completed=done)
    begun = printed = time.monotonic()
    count = done

    def advance() -> None:
        nonlocal count, printed
        count, now = count + 1, time.monotonic()
        left = datetime.timedelta(seconds=round((now - begun) / (count - done) * (total - count)))
        text = f"{count:,} of {total:,} solves, about {left} left"
        bar.update(line, completed=count, description=text)
        if shown and not console.is_terminal and now - printed >= _SECONDS_BETWEEN_LINES:
            print(text, file=sys.stderr, flush=True)
            printed = now

    with bar if shown and console.is_terminal else contextlib.nullcontext():
        yield advance
