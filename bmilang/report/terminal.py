"""Live progress and summaries. Anything but a terminal gets plain text."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bmilang._console import for_console, printable
from bmilang.design.analysis.comparison import Comparison, Row
from bmilang.driver.results.display import aligned
from bmilang.driver.running.monitor import Progress, gap_text


class _Status:
    """A callback that keeps the latest news for the display's own thread."""

    # It needs no particular iterate, so the driver may still use worker processes.
    passive = True

    def __init__(self) -> None:
        self._began, self._rows = time.monotonic(), 0
        self._latest: Progress | Row | None = None

    def __call__(self, news: Progress | Row) -> None:
        self._latest = news
        self._rows += isinstance(news, Row)

    def __str__(self) -> str:
        news, words = self._latest, "searching"
        if isinstance(news, Row):
            words = f"row {self._rows} done  {news.form} by {news.method}  {news.value:.6g}"
        elif news is not None:
            best = f"best {news.best:.7g}" if math.isfinite(news.best) else "no feasible point yet"
            gap = gap_text(news.best, news.bound)
            words = f"start {news.start}  {news.phase}  {best}  {gap}".rstrip()
        return printable(f"{time.monotonic() - self._began:.1f} s  {words}")


def _log_row(row: Row) -> None:
    print_note("done", f"{row.form} by {row.method}: {row.value:.6g} in {row.seconds:.1f} s")


@contextmanager
def live_progress(wanted: bool = True, rows: bool = False) -> Iterator[Any]:
    """Yield a callback for a solve or a comparison; in a pipe, only `rows` get a line each."""
    if not (wanted and sys.stderr.isatty()):
        yield _log_row if rows else None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console = Console(stderr=True)
    shape = "dots" if console.encoding.startswith("utf") else "line"
    status, spinner = _Status(), Spinner(shape, style="cyan")

    def line() -> Any:
        spinner.update(text=Text.assemble(str(status), ("  (Ctrl-C keeps the best)", "dim")))
        return spinner

    with Live(console=console, get_renderable=line, refresh_per_second=8, transient=True):
        yield status


def print_facts(facts: list[tuple[str, str]], good: bool | None = None) -> None:
    """Print labelled texts; on a terminal, `good` colours the first."""
    if not sys.stdout.isatty():
        print(aligned(facts))
        return
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", no_wrap=True)
    table.add_column(overflow="fold")
    for k, (label, text) in enumerate(facts):
        style = "" if k or good is None else "bold green" if good else "bold red"
        table.add_row(Text(for_console(label)), Text(for_console(text), style))
    Console().print(table)


def print_comparison(comparison: Comparison) -> None:
    """Print the table; on a terminal, the best row stands out."""
    lines = repr(comparison).split("\n")
    if not sys.stdout.isatty():
        print(*lines, sep="\n")
        return
    from rich.console import Console
    from rich.text import Text

    rows = (
        "bold green" if row is comparison.best else "" if row.feasible else "dim"
        for row in comparison
    )
    styles, console = dict(enumerate(["bold", "cyan", *rows])), Console()
    for k, text in enumerate(lines):
        console.print(Text(text, styles.get(k, "")), soft_wrap=True)


def print_note(kind: str, message: object) -> None:
    """Print an error, a warning or a note to standard error."""
    print(f"bmilang: {kind}: {printable(str(message))}", file=sys.stderr)
