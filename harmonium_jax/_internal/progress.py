"""One progress bar for everything that takes long."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress(
    description: str, total: float | None, enabled: bool = True
) -> Iterator[Callable[..., None]]:
    """Shows a bar on standard error, and yields `advance(amount=1, note="")`."""
    if not enabled:
        yield lambda amount=1, note="": None
        return

    from rich import console, progress  # Importing the package loads no screen library.

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(*columns, console=screen, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total, note="")
        yield lambda amount=1, note="": bar.update(task, advance=amount, note=note)
