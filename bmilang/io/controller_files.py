"""Controllers from files and pasted text, and to .mat and .npz files."""

from __future__ import annotations

import numpy as np

from bmilang._atomic import atomic_write, check_writable
from bmilang._paths import Source, as_path
from bmilang.errors import InputError, ModelError
from bmilang.io.fields import Fields, as_array, as_matrix, find_struct, structs_in
from bmilang.io.formats import describe, read_entries
from bmilang.io.mat_file import write_mat
from bmilang.io.reading import Entries, located
from bmilang.language.conversion import as_system
from bmilang.language.statespace import StateSpace, gain
from bmilang.numerics.arrays import Matrix, dense

FORMAT_VERSION = 1
_VERSION_NAME = "bmilang_format"


def load_controller(source: Source, *, struct: str | None = None) -> StateSpace:
    """Read a controller, for use with u = K y.

    The first of these that the data holds is taken: ``Ak``, ``Bk``, ``Ck``, ``Dk``; a gain ``K``;
    ``A``, ``B``, ``C``, ``D``; a single matrix of any name. ``Ts`` or ``dt`` is the sample time.

    Parameters
    ----------
    source : str or path
        A file or folder in any format that `load_plant` reads, a table or .npy file that holds
        one gain, or a MATLAB literal.
    struct : str, optional
        The struct to read, if the file holds several controllers.

    Returns
    -------
    StateSpace
        A static gain has no states and is its ``D``.

    Raises
    ------
    InputError
        If the source is missing, damaged, ambiguous or not a controller.

    Examples
    --------
    >>> load_controller("[1 -2]").D.tolist()
    [[1.0, -2.0]]
    """
    with located(describe(source)):
        entries = read_entries(source)
        _check_version(Fields(entries))
        if len(entries) == 1 and struct is None:
            [(name, value)] = entries.items()
            if not isinstance(value, dict | list) and name.upper() not in ("A", "AK"):
                return _static(as_array(value, name), dt=0)
        return _controller(_find_controller(entries, struct))


def save_controller(controller: StateSpace, path: Source) -> None:
    """Write a controller so that MATLAB, NumPy and `load_controller` can read it.

    The file holds ``A``, ``B``, ``C``, ``D``, the sample time ``Ts`` and a format version; a
    static gain is also saved as ``K``. A failed write leaves an earlier file whole.

    Parameters
    ----------
    controller : StateSpace
        Or a gain matrix. Expressions are saved at their current values.
    path : str or path
        Ends in ``.mat`` or ``.npz``.

    Raises
    ------
    InputError
        If the path has another suffix or cannot be written.
    """
    check_controller_path(path)
    system = None if controller is None else as_system(controller).value
    if system is None:
        raise ModelError("there is no numeric controller to save; solve for one first")
    arrays = {name: dense(M) for name, M in zip("ABCD", system, strict=True)}
    if system.nstates == 0:
        arrays["K"] = arrays["D"]
    entries: Entries = {**arrays, "Ts": float(system.dt), _VERSION_NAME: float(FORMAT_VERSION)}
    if as_path(path).suffix.lower() == ".mat":
        write_mat(entries, path)
    else:
        with atomic_write(path) as file:
            np.savez(file, **entries)


def check_controller_path(path: Source) -> None:
    """Raise `InputError` now if `save_controller` would refuse this path."""
    if as_path(path).suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"cannot save a controller as {path}; end the name in .mat or .npz")
    check_writable(path)


def _check_version(fields: Fields) -> None:
    version = fields.number(_VERSION_NAME)
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"the file has format {version:g}, newer than {FORMAT_VERSION}; upgrade bmilang"
        )


def _find_controller(entries: Entries, struct: str | None) -> Fields:
    # A plant saved in the same file may be called A, B, C, D too, so plainer signs come first.
    structs = structs_in(entries)
    if struct is None and any(map(_has_controller_names, structs.values())):
        return find_struct(entries, _has_controller_names, "a controller")
    if struct is None:
        struct = next((name for name in structs if name.lower() in ("k", "controller")), None)
    return find_struct(
        entries,
        lambda fields: _has_controller_names(fields) or _is_plain_system(fields),
        "a controller (a gain K, or matrices A, B, C, D or Ak, Bk, Ck, Dk)",
        struct,
    )


def _has_controller_names(fields: Fields) -> bool:
    # A lower-case k among other entries is more often a stiffness or an index than a gain.
    lone_k = fields.names("K") and not fields.names("A")
    return bool(fields.names("Ak", "Dk") or lone_k or fields.names("K") == ["K"])


def _is_plain_system(fields: Fields) -> bool:
    return bool(fields.names("A", "D") and not fields.names("B1", "B2", "Bw", "Bu", "C1", "Cz"))


def _controller(fields: Fields) -> StateSpace:
    dt = fields.sample_time()
    suffix = "k" if fields.names("Ak", "Dk") else ""
    if not suffix and _has_controller_names(fields):
        return _static(fields.matrix("K"), dt)
    A, B, C, D = (fields.matrix(letter + suffix) for letter in "ABCD")
    if A is None and B is None and C is None:
        return _static(D, dt)
    if A is None or B is None or C is None:
        raise InputError(
            f"a controller with states needs A{suffix}, B{suffix} and C{suffix}, but one is "
            "missing or empty; save all three, or a gain K alone"
        )
    return StateSpace(A, B, C, D, dt)


def _static(K: Matrix | None, dt: float) -> StateSpace:
    if K is None or 0 in K.shape:
        raise InputError("the gain is empty; save a matrix with a row for each control")
    return gain(as_matrix(K), dt)
