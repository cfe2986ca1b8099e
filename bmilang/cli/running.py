"""Running a command, and turning its outcome into output and an exit code."""

from __future__ import annotations

import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from bmilang._console import SPELLED_OUT, printable
from bmilang.cli.commands import COMMANDS
from bmilang.cli.outputs import check_outputs, write_outputs
from bmilang.cli.parser import build_parser
from bmilang.driver.results.format import json_text
from bmilang.errors import BmilangError
from bmilang.report.terminal import print_note

FEASIBLE, NOT_FEASIBLE, BAD_INPUT, INTERNAL_ERROR, INTERRUPTED = 0, 1, 2, 3, 130


def run(words: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Not every console and pipe has ∞ and ω.
            stream.reconfigure(errors=SPELLED_OUT)
    try:
        return _run(words or ["--help"])
    except BmilangError as error:
        return fail(words, BAD_INPUT, str(error))
    except Exception as error:
        print(printable(traceback.format_exc()), end="", file=sys.stderr)
        return fail(words, INTERNAL_ERROR, f"unexpected {type(error).__name__}: {error}")


def fail(words: list[str], code: int, message: str) -> int:
    print_note("error", message)
    if "--json" in words:
        with _reader_may_leave():
            print(json_text({"status": "error", "value": None, "error": message}), end="")
    return code


def _run(words: list[str]) -> int:
    args = build_parser().parse_args(words)
    with _prints_to_standard_error(), _short_warnings():
        check_outputs(args)
        answer = COMMANDS[args.command](args)
        errors = write_outputs(args, answer.subject, answer.context)
    with _reader_may_leave():
        if args.json:
            failure = {"error": "; ".join(errors)} if errors else {}
            print(json_text(answer.as_json() | failure), end="")
        else:
            answer.display()
    for error in errors:
        print_note("error", error)
    return BAD_INPUT if errors else FEASIBLE if answer.succeeded else NOT_FEASIBLE


@contextmanager
def _prints_to_standard_error() -> Iterator[None]:
    """Keep standard output for the answer. Workers and compiled code inherit the descriptor."""
    original = sys.stdout
    original.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def _short_warnings() -> Iterator[None]:
    def show(message: object, category: type, filename: str, lineno: int, *_: object) -> None:
        is_ours = filename.startswith(os.path.dirname(os.path.dirname(__file__)) + os.sep)
        print_note("warning", message if is_ours else f"{filename}, line {lineno}: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def _reader_may_leave() -> Iterator[None]:
    """A pipe into ``head`` closes early, and that is no error."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
