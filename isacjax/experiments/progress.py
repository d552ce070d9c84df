"""How far a sweep has come: a bar on a terminal, one output in a notebook, or lines in a log."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 30
_SECONDS_BETWEEN_UPDATES = 0.5


@contextlib.contextmanager
def progress_bar(done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each solve."""
    if not shown:
        yield lambda: None
        return
    count, text = done, f"{done:,} of {total:,} solves"
    console = Console(stderr=True, force_jupyter=False)
    with contextlib.ExitStack() as stack:
        show: Callable[[], object]
        if _in_notebook():
            from IPython.display import Pretty, display

            output = display(Pretty(text), display_id=True)
            show, pause = lambda: output.update(Pretty(text)), _SECONDS_BETWEEN_UPDATES
            stack.callback(show)
        elif console.is_terminal and sys.stderr.isatty():
            columns = BarColumn(), TextColumn("{task.description}")
            bar = stack.enter_context(Progress(*columns, console=console, transient=True))
            line = bar.add_task(text, total=total, completed=done)
            show, pause = lambda: bar.update(line, completed=count, description=text), 0
        else:
            show, pause = lambda: print(text, file=sys.stderr, flush=True), _SECONDS_BETWEEN_LINES
        begun = last = time.monotonic()

        def advance() -> None:
            nonlocal count, text, last
            count, now = count + 1, time.monotonic()
            left = round((now - begun) / (count - done) * (total - count))
            text = f"{count:,} of {total:,} solves"
            text += f", about {datetime.timedelta(seconds=left)} left" * (count < total)
            if now - last >= pause:
                show()
                last = now

        yield advance


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
