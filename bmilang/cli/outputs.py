"""The files that a command line asks for: checked before the work, and written after it."""

import os
from argparse import Namespace
from typing import Any

from bmilang._atomic import atomic_write, check_writable
from bmilang._paths import as_path
from bmilang.cli.plants import WEIGHTS
from bmilang.errors import BmilangError, InputError
from bmilang.io.result_files import save_variables
from bmilang.io.systems.controller_files import save_controller
from bmilang.report.page import check_report_path, write_report
from bmilang.report.tables import comparison_csv
from bmilang.report.terminal import print_note

_INPUTS = ("model", "plant", "controller", "pattern", "structure", "stabilised_by", *WEIGHTS)
_SUFFIXES = {"out": (".json", ".mat", ".npz"), "csv": (".csv",), "report": (".html", ".htm")}


def check_outputs(args: Namespace) -> None:
    given = vars(args)
    single = map(given.get, _INPUTS)
    sources = [*given.get("plants", ()), *single]
    for flag, path in _requested(args):
        if as_path(path).suffix.lower() not in _SUFFIXES[flag]:
            raise InputError(f"--{flag} {path}: end the name in {' or '.join(_SUFFIXES[flag])}")
        (check_report_path if flag == "report" else check_writable)(path)
        if any(_same_file(source, path) for source in sources if source):
            raise InputError(f"--{flag} {path} would overwrite an input; choose another name")


def write_outputs(args: Namespace, subject: Any, context: dict[str, Any]) -> list[str]:
    """Write each file, whatever became of the others, and return what went wrong."""
    errors = []
    for flag, path in _requested(args):
        try:
            if flag == "report":
                write_report(path, subject, **context)
            elif flag == "csv":
                with atomic_write(path) as file:
                    file.write(comparison_csv(subject).encode())
            elif as_path(path).suffix.lower() == ".json":
                subject.save(path)
            elif not subject.feasible:
                print_note("warning", f"{path} was not written: there is no feasible point")
            elif args.command == "synth":
                save_controller(subject.controller, path)
            else:
                save_variables(subject, path)
        except BmilangError as error:
            errors.append(str(error))
        except KeyboardInterrupt:
            print_note("warning", f"writing {path} was interrupted")
    return errors


def _requested(args: Namespace) -> list[tuple[str, str]]:
    """Flags with their paths, the quickest to write first."""
    given = vars(args)
    single = [(flag, given[flag]) for flag in ("csv", "report") if given.get(flag) is not None]
    return [*(("out", path) for path in given.get("out", ())), *single]


def _same_file(first: str, second: str) -> bool:
    paths = [os.path.expanduser(path) for path in (first, second)]
    return all(map(os.path.exists, paths)) and os.path.samefile(*paths)
