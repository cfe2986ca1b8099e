"""Recognise the format of a file, a folder or pasted text by its content, and read it."""

import gzip
import os
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from bmilang._paths import Source, as_path
from bmilang.errors import InputError
from bmilang.io.formats.folder import read_folder
from bmilang.io.formats.json_file import is_json, parse_json
from bmilang.io.formats.limits import MAX_BYTES, check_bytes
from bmilang.io.formats.matlab.literal import has_literals, parse_literals
from bmilang.io.formats.matlab.mat_file import is_mat4, is_mat5, read_mat
from bmilang.io.formats.matlab.mat_hdf5 import is_hdf5, read_mat_hdf5
from bmilang.io.formats.matlab.mat_values import decode_systems
from bmilang.io.formats.matlab.octave_text import is_octave_text, parse_octave_text
from bmilang.io.formats.matrix_market import is_matrix_market, parse_matrix_market
from bmilang.io.formats.numpy_file import read_npy, read_npz
from bmilang.io.formats.reading import UNNAMED, Entries, damage_reported
from bmilang.io.formats.table import parse_table
from bmilang.io.formats.text import NUMBER, normalize, read_text

TableReader = Callable[[str], Any] | None

_GZIP = b"\x1f\x8b"
# Octave signs an HDF5 file in the attributes of its first variable.
_SIGNATURE_BYTES = 2**16


def is_pasted(source: Source) -> bool:
    """Whether a source is the data itself. An existing file of that name wins."""
    if not isinstance(source, str) or os.path.exists(source):
        return False
    text = normalize(source).strip()
    return has_literals(text) or is_json(text) or "\n" in text or bool(NUMBER.fullmatch(text))


def describe(source: Source) -> str:
    return "the pasted text" if is_pasted(source) else str(as_path(source))


def read_entries(source: Source, table: TableReader = None) -> Entries:
    """The named values in a file, a folder or pasted text. `table` reads one that is no matrix."""
    if is_pasted(source):
        return parse_text(normalize(str(source)), table=table)
    path = as_path(source)
    return read_folder(path, read_file) if path.is_dir() else read_file(path, table=table)


def read_file(path: Path, comma_roles: Collection[str] = (), table: TableReader = None) -> Entries:
    if path.exists() and not path.is_file():
        raise InputError("this is not an ordinary file; save the data to a file first")
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(_SIGNATURE_BYTES)
    if not head:
        raise InputError("the file is empty; save or copy it again")
    if head.startswith(_GZIP):
        return _read_gzip(path, comma_roles, table)
    if head.startswith(b"Octave-1-") or (is_hdf5(head) and b"OCTAVE_NEW_FORMAT" in head):
        raise InputError(
            f"this is Octave's {'HDF5' if is_hdf5(head) else 'binary'} format, which is not read; "
            "load it in Octave and save it again with: save -v7 system.mat"
        )
    if is_hdf5(head):
        return decode_systems(read_mat_hdf5(path), path)
    if is_mat5(head) or is_mat4(head):
        return decode_systems(read_mat(path), path)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return read_npz(path)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(path)
    return parse_text(read_text(path), path.suffix.lower(), comma_roles, table)


def parse_text(
    text: str, suffix: str = "", comma_roles: Collection[str] = (), table: TableReader = None
) -> Entries:
    if is_matrix_market(text) or suffix == ".mtx":
        return {UNNAMED: parse_matrix_market(text)}
    if is_octave_text(text):
        return parse_octave_text(text)
    if is_json(text) or suffix == ".json":
        return parse_json(text)
    if suffix == ".m" or (suffix not in (".csv", ".tsv") and has_literals(text)):
        return parse_literals(text)
    return {UNNAMED: table(text) if table else parse_table(text, comma_roles)}


def _read_gzip(path: Path, comma_roles: Collection[str], table: TableReader) -> Entries:
    with damage_reported("gzip file"), gzip.open(path) as file:
        raw = file.read(MAX_BYTES + 1)
    check_bytes(len(raw))
    if raw.startswith(_GZIP):
        raise InputError("the file is packed twice; unpack it with gunzip first")
    # The readers of HDF5 and of MATLAB's objects want a file.
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, "unpacked" + Path(path.name.removesuffix(".gz")).suffix)
        unpacked.write_bytes(raw)
        return read_file(unpacked, comma_roles, table)
