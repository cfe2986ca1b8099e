"""MAT files of versions 4 to 7."""

from __future__ import annotations

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bmilang._atomic import atomic_write
from bmilang._paths import Source
from bmilang.io.limits import MAX_BYTES, check_bytes, check_nesting, check_shape
from bmilang.io.reading import Entries, Unreadable, damage_reported, matlab_object

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL_CLASS, _STRUCT_CLASS, _SPARSE_CLASS, _OPAQUE_CLASS = 1, 2, 5, 17


def is_mat5(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0") or head[124:128] in (b"\0\1IM", b"\1\0MI")


def is_mat4(head: bytes) -> bool:
    """Version 4 has no signature, but opens with five small integers."""
    if len(head) < 20:
        return False
    headers = (struct.unpack(f"{order}5I", head[:20]) for order in "<>")
    return any(
        kind % 1000 < 53 and kind < 2000 and imaginary < 2 and 0 < name_length < 256
        for kind, _, _, imaginary, name_length in headers
    )


def read_mat(path: Path) -> Entries:
    import scipy.io

    raw = path.read_bytes()
    with damage_reported("MAT file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_mat5(raw):
            order = "<" if raw[126:128] == b"IM" else ">"
            _check_elements(memoryview(raw)[_HEADER_BYTES:], order, depth=0)
        else:
            for _, shape, kind in scipy.io.whosmat(io.BytesIO(raw)):
                check_shape(shape, sparse=kind == "sparse")
        variables = scipy.io.loadmat(io.BytesIO(raw))
        return {name: _value(v) for name, v in variables.items() if not name.startswith("__")}


def write_mat(entries: Entries, path: Source) -> None:
    import scipy.io

    with atomic_write(path) as file:
        scipy.io.savemat(file, entries, do_compression=True, oned_as="column")


def _check_elements(data: memoryview, order: str, depth: int) -> None:
    """Walk the tags first: SciPy's compiled reader trusts their types, sizes and depth."""
    position = unpacked_bytes = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, position)
        if kind >> 16:  # a small element, with its data inside the tag
            kind, size = kind & 0xFFFF, 0
        body = data[position + 8 : position + 8 + size]
        # Octave overstates the size of some character arrays, which are harmless.
        if len(body) < size and (kind != _MATRIX or size - len(body) > 8):
            raise ValueError("it ends inside a variable")
        if kind == _COMPRESSED and depth == 0:
            stream = zlib.decompressobj()
            tag = stream.decompress(body, 8)
            unpacked_bytes += struct.unpack(f"{order}2I", tag)[1]
            check_bytes(unpacked_bytes)
            unpacked = stream.decompress(stream.unconsumed_tail, MAX_BYTES)
            _check_matrix(memoryview(unpacked), order, depth + 1)
        elif kind == _MATRIX:
            _check_matrix(body, order, depth + 1)
        elif kind not in _PLAIN_TYPES:
            raise ValueError(f"unknown data type {kind}")
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(body: memoryview, order: str, depth: int) -> None:
    check_nesting(depth)
    if not body:
        return
    array_class = struct.unpack_from(f"{order}I", body, 8)[0] & 0xFF
    if array_class != _OPAQUE_CLASS:
        dimensions = struct.unpack_from(f"{order}I", body, 20)[0] // 4
        shape = struct.unpack_from(f"{order}{min(dimensions, 32)}i", body, 24)
        check_shape(shape, sparse=array_class == _SPARSE_CLASS)
        if array_class in (_CELL_CLASS, _STRUCT_CLASS) and np.prod(shape) > len(body):
            raise ValueError("a cell or struct claims more elements than it holds")
    _check_elements(body, order, depth)


def _value(value: Any) -> Any:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if scipy.sparse.issparse(value):
        M = scipy.sparse.csc_array(value)
        M.check_format(full_check=True)
        return M
    if isinstance(value, MatlabObject):
        return matlab_object(value.classname)
    if isinstance(value, MatlabOpaque):
        words = [word for word in value.ravel()[0] if isinstance(word, bytes | str)]
        return matlab_object(words[-1].decode() if isinstance(words[-1], bytes) else words[-1])
    if isinstance(value, MatlabFunction) or not isinstance(value, np.ndarray):
        return Unreadable("it is not data; save a numeric matrix")
    if value.dtype.names:
        structs = [
            {name: _value(item[name]) for name in value.dtype.names} for item in value.ravel("F")
        ]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.hasobject:
        return [_value(item) for item in value.ravel("F")]
    return "\n".join(value.ravel()) if value.dtype.kind == "U" else value
