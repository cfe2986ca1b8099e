"""What SciPy and mat-io read from a MAT file, as entries."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from bmilang._extras import require
from bmilang.errors import MissingExtraError
from bmilang.io.formats.limits import check_nesting
from bmilang.io.formats.matlab.objects import (
    EXPORT,
    EXPORT_RESPONSE,
    SystemObject,
    is_decoded,
    matlab_object,
)
from bmilang.io.formats.reading import Cell, Entries, Unreadable, walk


def mat_value(value: Any, depth: int = 0) -> Any:
    check_nesting(depth)
    if scipy.sparse.issparse(value):
        M = scipy.sparse.csc_array(value)
        M.check_format(full_check=True)
        return M
    if kind := getattr(value, "classname", None):
        if not is_decoded(kind):
            return matlab_object(kind)
        properties = np.asarray(value) if isinstance(value, np.ndarray) else value.properties
        return matlab_object(kind, mat_value(properties, depth + 1))
    if isinstance(value, dict):
        return {name: mat_value(member, depth + 1) for name, member in value.items()}
    if type(value).__name__ == "MatlabFunction" or not isinstance(value, np.ndarray):
        return Unreadable("it is not data; save a numeric matrix")
    if type(value).__name__ == "MatlabOpaque":  # SciPy's, which tells only the class
        words = [word for word in value.ravel()[0] if isinstance(word, bytes | str)]
        return matlab_object(words[-1].decode() if isinstance(words[-1], bytes) else words[-1])
    if names := value.dtype.names:
        structs = [mat_value({n: item[n] for n in names}, depth) for item in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.hasobject:
        return Cell((mat_value(item, depth + 1) for item in value.ravel("F")), len(value))
    return "\n".join(value.ravel()) if value.dtype.kind in "UT" else value


def decode_systems(entries: Entries, path: Path) -> Entries:
    """Read again, with mat-io, the variables that hold ss, tf, zpk or frd objects."""
    for name, value in entries.items():
        systems = [v for _, v in walk(value) if isinstance(v, SystemObject) and v.is_undecoded]
        if not systems:
            continue
        # If mat-io fails, each object keeps the error that says how to export it.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                matio = require("matio", "matlab", f"Reading the MATLAB object in {name}")
            except MissingExtraError as error:
                for system in systems:
                    export = EXPORT_RESPONSE if system.kind == "frd" else EXPORT
                    system.error = MissingExtraError(f"{error}. Or export it with: {export}")
                continue
            loaded = matio.load_from_mat(str(path), variable_names=[name], raw_data=True)
            if isinstance(decoded := mat_value(loaded[name]), dict | list):
                entries[name] = decoded
    return entries
