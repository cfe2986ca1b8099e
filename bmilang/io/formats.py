"""Recognise the format of a file, a folder or pasted text by its content, and read it."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from bmilang._paths import Source, as_path
from bmilang.errors import InputError
from bmilang.io.json_file import is_json, parse_json
from bmilang.io.limits import check_bytes
from bmilang.io.mat_file import is_mat4, is_mat5, read_mat
from bmilang.io.mat_hdf5 import is_hdf5, read_mat_hdf5
from bmilang.io.matlab_literal import has_literals, parse_literals
from bmilang.io.matrix_market import is_matrix_market, parse_matrix_market
from bmilang.io.numpy_file import read_npy, read_npz
from bmilang.io.octave_text import is_octave_text, parse_octave_text
from bmilang.io.reading import UNNAMED, Entries, Unreadable, located
from bmilang.io.table import comma_role, parse_table
from bmilang.io.text import NUMBER, normalize, read_text

_MATRIX_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".mtx", ".mm"}


def is_pasted(source: Source) -> bool:
    """Whether a source is the data itself. An existing file of that name wins."""
    if not isinstance(source, str) or os.path.exists(source):
        return False
    text = normalize(source).strip()
    return has_literals(text) or is_json(text) or "\n" in text or bool(NUMBER.fullmatch(text))


def describe(source: Source) -> str:
    return "the pasted text" if is_pasted(source) else str(as_path(source))


def read_entries(source: Source) -> Entries:
    """The named values in a file, a folder or pasted text."""
    if is_pasted(source):
        return parse_text(normalize(str(source)))
    path = as_path(source)
    return _read_folder(path) if path.is_dir() else read_file(path)


def read_file(path: Path) -> Entries:
    if path.exists() and not path.is_file():
        raise InputError("this is not an ordinary file; save the data to a file first")
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise InputError("the file is empty; save or copy it again")
    if is_hdf5(head):
        return read_mat_hdf5(path)
    if is_mat5(head) or is_mat4(head):
        return read_mat(path)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz(path)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    return parse_text(read_text(path), path.suffix.lower())


def parse_text(text: str, suffix: str = "", comma_roles: Collection[str] = ()) -> Entries:
    if is_matrix_market(text) or suffix == ".mtx":
        return {UNNAMED: parse_matrix_market(text)}
    if is_octave_text(text):
        return parse_octave_text(text)
    if is_json(text) or suffix == ".json":
        return parse_json(text)
    if suffix == ".m" or (suffix not in (".csv", ".tsv") and has_literals(text)):
        return parse_literals(text)
    return {UNNAMED: parse_table(text, comma_roles)}


def _read_folder(folder: Path) -> Entries:
    """One matrix a file, named by its stem. A file that is no matrix matters only if needed."""
    entries: Entries = {}
    texts: dict[Path, str] = {}
    paths = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in _MATRIX_SUFFIXES and path.is_file()
    ]
    if not paths:
        raise InputError("the folder has no matrix files; expected A.csv, B.csv, C.csv or similar")
    check_bytes(sum(path.stat().st_size for path in paths))
    for path in paths:
        try:
            with located(path.name):
                texts[path] = read_text(path)
        except InputError as error:
            entries[path.stem] = Unreadable(str(error))
    comma_roles = {comma_role(text) for text in texts.values()}
    for path, text in texts.items():
        if path.stem in entries:
            entries[path.stem] = Unreadable(f"{path.name} is not its only file; keep just one")
        else:
            entries[path.stem] = _only_value(path, text, comma_roles)
    return entries


def _only_value(path: Path, text: str, comma_roles: Collection[str]) -> Any:
    try:
        entries = parse_text(text, path.suffix.lower(), comma_roles)
    except InputError as error:
        return Unreadable(f"{path.name}: {error}")
    return next(iter(entries.values())) if len(entries) == 1 else entries
