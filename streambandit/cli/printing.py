"""Results go to standard output; progress and warnings to standard error.

Users' text stays text: control characters are shown as escapes, and nothing is read as markup.
"""

import logging
import shutil
import sys
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, TextIO

from streambandit.learning.jit.progress import PROGRESS, Step

if TYPE_CHECKING:
    from rich.progress import Progress

_bars: list["Progress"] = []
"""The display that is on the terminal, if one is."""


def printable(text: str) -> str:
    r"""One line of text that cannot drive a terminal.

    >>> print(printable("a\x1b[2Jb\n"))
    a\x1b[2Jb\n
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def show(text: str = "") -> None:
    """Print a result. Line breaks are kept, so pass a name through `printable` first."""
    _write(sys.stdout, text)


def note(text: str) -> None:
    """Print a message that is not part of the result."""
    _write(sys.stderr, text)


def show_json(value: object) -> None:
    """Print plain data, dataclasses or structs as JSON. NaN becomes null."""
    import json

    import msgspec

    show(json.dumps(json.loads(msgspec.json.encode(value)), indent=2))


def show_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], *, left: Collection[int] = (0,)
) -> None:
    """Print columns that line up: to the right, but for those whose positions are in `left`."""
    from rich.cells import cell_len

    lines = [[printable(cell) for cell in row] for row in [headers, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for position, (cell, width) in enumerate(zip(line, widths, strict=True)):
            padding = " " * (width - cell_len(cell))
            cells.append(cell + padding if position in left else padding + cell)
        show("  ".join(cells).rstrip())


def show_facts(facts: Mapping[str, str]) -> None:
    """Print labels, each with its value beside it."""
    first, *others = facts.items()
    show_table(first, others, left=(0, 1))


def show_paragraph(text: str) -> None:
    """Print sentences below an empty line: wrapped for a terminal, and otherwise on one line."""
    text = printable(text)
    if sys.stdout.isatty():
        width = min(shutil.get_terminal_size().columns, 100)
        text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    show(f"\n{text}")


def counted(number: int, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(2000, "row")
    ('1 row', '2,000 rows')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar if standard error is a terminal. Gives a function to call with the amount done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    with _task(printable(label), total) as update:
        yield lambda done: update(completed=done)


@contextmanager
def _task(label: str, total: float | None) -> Iterator[Callable[..., None]]:
    """A line of the display, until the block ends. Gives a function that updates it."""
    from rich import progress as bars
    from rich.console import Console

    with ExitStack() as stack:
        if not _bars:
            display = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.TaskProgressColumn(),
                bars.TimeRemainingColumn() if total else bars.TimeElapsedColumn(),
                console=Console(file=sys.stderr),
                transient=True,
                redirect_stdout=False,
            )
            _bars.append(stack.enter_context(display))
            stack.callback(_bars.clear)
        task = _bars[0].add_task(label, total=total)
        if len(_bars[0].tasks) > 1:  # The first stays, for the display's last frame.
            stack.callback(_bars[0].remove_task, task)
        yield partial(_bars[0].update, task)


@contextmanager
def compiling_shown() -> Iterator[None]:
    """On a terminal, count the kernels as they compile. Elsewhere, one line is logged."""

    def label() -> str:
        return f"Compiling kernel {PROGRESS.kernels + 1}; `streambandit compile` does all at once"

    @contextmanager
    def display() -> Iterator[Step]:
        with _task(label(), None) as update:
            yield lambda: update(description=label())

    before = PROGRESS.display
    PROGRESS.display = display if sys.stderr.isatty() else PROGRESS.log_once
    try:
        yield
    finally:
        PROGRESS.display = before


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        note(prefix + record.getMessage())


@contextmanager
def warnings_shown() -> Iterator[None]:
    """Print what the "streambandit" logger is told, from INFO up."""
    logger, handler = logging.getLogger("streambandit"), _NoteHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _write(stream: TextIO, text: str) -> None:
    safe = "\n".join(map(printable, text.split("\n")))
    encoding = stream.encoding or "utf-8"
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
