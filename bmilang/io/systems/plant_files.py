"""Plants from files, folders, pasted text and built-in names."""

from __future__ import annotations

import os
import re
from numbers import Integral

import numpy as np
import scipy.sparse

from bmilang._paths import Source, as_path
from bmilang.design.plants import BUILTIN_NAMES, builtin_plant, is_builtin
from bmilang.errors import InputError
from bmilang.io.formats.detect import describe, is_pasted, read_entries
from bmilang.io.formats.limits import check_shape
from bmilang.io.formats.matlab.objects import SystemObject
from bmilang.io.formats.reading import UNNAMED, located, noted, same_value
from bmilang.io.responses.response_files import holds_response
from bmilang.io.systems.choice import CONTROLLER_NAME, choose
from bmilang.io.systems.delays import Delays, read_delays
from bmilang.io.systems.fields import FEEDTHROUGH, Fields, as_feedthrough, as_matrix
from bmilang.io.systems.leftovers import check_leftovers, note_rivals
from bmilang.io.systems.realisation import descriptor_solver, realise
from bmilang.io.systems.timing import check_time_domain, sample_time
from bmilang.language import data
from bmilang.language.systems.delays.closing import with_internal_delays, without_delays
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Matrix, dense, is_sparse, largest_entry

_NAMES = {
    "B1": ("B1", "Bw"),
    "B2": ("B2", "Bu"),
    "C1": ("C1", "Cz"),
    "C2": ("C2", "Cy"),
    "D11": ("D11", "Dzw"),
    "D12": ("D12", "Dzu"),
    "D21": ("D21", "Dyw"),
    "D22": ("D22", "Dyu"),
}
_D_BLOCKS = ("D11", "D12", "D21", "D22")
# Authors disagree on which block each of these is.
_UNCLEAR_NAMES = ("D1", "D2", "Du", "Dw", "Dy", "Dz")
_CONTROLLER_PARTS = re.compile(r"K|[A-Ea-e]_?[Kk]")
# Candidates, the likeliest first.
_MATRICES, _OBJECT, _UNREAD_OBJECT, _FRACTION, _CONTROLLER = range(5)

_Blocks = dict[str, Matrix]


def load_plant(
    source: Source,
    *,
    ncon: int | None = None,
    nmeas: int | None = None,
    dt: float | None = None,
    struct: str | None = None,
) -> Plant:
    """Read a plant. Nothing in the data is ever unpickled or evaluated.

    The matrices are ``A``, ``B1`` (``Bw``), ``B2`` (``Bu``, ``B``), ``C1`` (``Cz``), ``C2``
    (``Cy``, ``C``) and ``D11`` to ``D22`` (``Dzw``, ``Dzu``, ``Dyw``, ``Dyu``), in any letter
    case, at the top level or in a struct. A D block may be missing, empty or a scalar zero.
    A bare ``A``, ``B``, ``C`` gets ``B1 = I``, ``C1 = [I; 0]`` and ``D12 = [0; I]``: a disturbance
    on every state, and z = (x, u). An invertible ``E`` is solved for. MATLAB's ``ss``, ``tf``
    and ``zpk`` objects are read as such a system, with their delays. For a measured response,
    see `frd`.

    Parameters
    ----------
    source : str or path
        A MAT, Octave text, .npz or JSON file; a file of MATLAB assignments, or such text itself;
        a folder with a file for each matrix; or, if no such file
        exists, the name of a built-in plant, such as ``"REA1"`` or ``"heat:50"``.
    ncon, nmeas : int, optional
        For one system ``A``, ``B``, ``C``, ``D``: its last `ncon` inputs are the controls and
        its last `nmeas` outputs the measurements.
    dt : float, optional
        The sample time, 0 for continuous time. It replaces the file's ``Ts`` or ``dt``.
    struct : str, optional
        The struct or object to read, if the file holds several plants.

    Returns
    -------
    Plant
        Named after the file. Sparse matrices stay sparse.

    Raises
    ------
    InputError
        If the source is missing, damaged, too large, ambiguous or not a plant.

    Warns
    -----
    ModelWarning
        If the source holds unused data that could belong to the plant.

    Examples
    --------
    >>> plant = bl.load_plant("A = [0 1; -1 0]; B = [0; 1]; C = [0 1];")
    >>> plant.nx, plant.nw, plant.nu, plant.nz, plant.ny
    (2, 2, 1, 3, 1)
    """
    if not is_pasted(source) and not os.path.exists(as_path(source)):
        return _load_builtin(os.fspath(source), ncon, nmeas, dt)
    with noted(describe(source)):
        entries = read_entries(source)
        if UNNAMED in entries and hasattr(entries[UNNAMED], "shape"):
            raise InputError(
                "this is one matrix, but a plant needs A, B and C; name each, as in "
                "A = [1 2; 3 4], or give a folder with one file for each. For a measured "
                "response, use bl.frd"
            )
        if holds_response(entries, struct):
            raise InputError(
                "this is a measured response; read it with bl.frd, and make a plant of that with "
                "bl.mixed_sensitivity or Plant.from_system"
            )
        fields, rivals = choose(entries, _rank, "a plant (matrices A, B, C)", struct)
        plant = _plant(fields, ncon, nmeas, dt)
        plant.name = "" if is_pasted(source) else stem(source)
        if struct is None:
            note_rivals(fields, [rival for rival in rivals if _rank(rival) != _CONTROLLER])
        return plant


def _plant(fields: Fields, ncon: int | None, nmeas: int | None, given_dt: float | None) -> Plant:
    delays = read_delays(fields)
    dt = data.sample_time(sample_time(fields, given_dt))
    realise(fields, dt)
    A = fields.matrix("A")
    if A is None:
        raise InputError("A is empty; a plant needs at least one state")
    A = as_matrix(A)
    check_time_domain(fields, A, dt, given_dt is not None)
    ncon, nmeas = _count(fields, "ncon", ncon), _count(fields, "nmeas", nmeas)
    if not delays.are_none:
        return _delayed(fields, A, dt, delays, ncon, nmeas)
    plant = Plant(**_blocks(fields, A, ncon, nmeas), dt=dt)
    _check_counts(plant, ncon, nmeas)
    heights = (plant.nz, plant.ny, plant.nz + plant.ny)
    widths = (plant.nw, plant.nu, plant.nw + plant.nu)
    feedthroughs = [getattr(plant, name) for name in _D_BLOCKS]
    check_leftovers(fields, feedthroughs, (heights, widths), plant.nx, _CONTROLLER_PARTS)
    return plant


def _delayed(
    fields: Fields, A: Matrix, dt: float, delays: Delays, ncon: int | None, nmeas: int | None
) -> Plant:
    B, C, D = fields.matrix("B"), fields.matrix("C"), fields.matrix(*FEEDTHROUGH)
    if B is None or C is None or any(fields.names(*aliases) for aliases in _NAMES.values()):
        raise InputError(
            "a delay needs one system A, B, C, D, whose channels it counts; save that, and give "
            "ncon and nmeas"
        )
    A, B, C, D = StateSpace(A, B, C, D, dt)
    solve = descriptor_solver(fields, A.shape[0])
    G = delays.around(StateSpace(solve(A), solve(B), C, D, dt))
    check_leftovers(fields, [D], ([D.shape[0]], [D.shape[1]]), A.shape[0], _CONTROLLER_PARTS)
    ny, nu = G.noutputs, G.ninputs
    if ncon is not None or nmeas is not None or largest_entry(D[:ny, :nu]):
        _require_counts(nu, ny, ncon, nmeas)
        return Plant.from_system(G, nmeas, ncon)  # type: ignore[arg-type]
    # As without a delay: w acts on every state, and z = (x, u).
    rational, times = without_delays(G)
    A, B, C, D = map(dense, rational)
    n = len(A)
    direct = np.block([[np.zeros((n, n + B.shape[1]))], [np.eye(nu, n + B.shape[1], n)]])
    B, C = np.hstack([np.eye(n), B]), np.vstack([np.eye(n + nu, n), C])
    whole = StateSpace(A, B, C, np.vstack([direct, np.pad(D, ((0, 0), (n, 0)))]), dt)
    return Plant.from_system(with_internal_delays(whole, times), ny, nu)


def _load_builtin(name: str, ncon: int | None, nmeas: int | None, dt: float | None) -> Plant:
    if not is_builtin(name):
        raise InputError(
            f"{name}: no such file or folder, and no built-in plant of that name; "
            f"the built-in plants are {', '.join(BUILTIN_NAMES)}"
        )
    if dt:
        raise InputError(f"{name} is a continuous-time plant; leave out dt")
    plant = builtin_plant(name)
    with located(name):
        _check_counts(plant, ncon, nmeas)
    return plant


def stem(source: Source) -> str:
    path = as_path(os.path.abspath(as_path(source)))
    return path.name if path.is_dir() else os.path.splitext(path.name.removesuffix(".gz"))[0]


def _rank(fields: Fields) -> int | None:
    has_matrices = fields.names("A") and fields.names("B", "C", *_NAMES["B2"], *_NAMES["C2"], "B1")
    if isinstance(fields.entries, SystemObject):
        if fields.entries.kind.endswith("frd"):
            return None
        rank = _UNREAD_OBJECT if fields.entries.error else _OBJECT
    elif has_matrices or fields.fraction:
        rank = _MATRICES if has_matrices else _FRACTION
    else:
        return None
    return _CONTROLLER if CONTROLLER_NAME.fullmatch(fields.name) else rank


def _check_counts(plant: Plant, ncon: int | None, nmeas: int | None) -> None:
    if ncon not in (None, plant.nu) or nmeas not in (None, plant.ny):
        raise InputError(
            f"the plant is already partitioned, with {plant.nu} controls and {plant.ny} "
            "measurements; leave out ncon and nmeas, or correct them in the file"
        )


def _blocks(fields: Fields, A: Matrix, ncon: int | None, nmeas: int | None) -> _Blocks:
    nx = A.shape[0]
    found = {name: fields.matrix(*aliases) for name, aliases in _NAMES.items()}
    found |= {name: fields.matrix(name) for name in "BC"} | {"D": fields.matrix(*FEEDTHROUGH)}
    blocks = {name: M for name, M in found.items() if M is not None}
    for name, M in blocks.items():
        if name[0] != "D":
            blocks[name] = as_matrix(M, rows=nx) if name[0] == "B" else as_matrix(M, columns=nx)
    if "D12" not in blocks and (unclear := fields.names(*_UNCLEAR_NAMES)):
        raise InputError(f"{unclear[0]} could be any D block; name it D11, D12, D21 or D22")
    if blocks.keys() <= set("BCD") and {"B", "C"} <= blocks.keys():
        blocks = _partition(blocks, ncon, nmeas)
    _resolve_short_name(blocks, "B", "control inputs")
    _resolve_short_name(blocks, "C", "measured outputs")
    solve = descriptor_solver(fields, nx)
    A = solve(A)
    blocks |= {name: solve(M) for name, M in blocks.items() if name[0] == "B"}
    return {"A": A, **_complete(blocks, A)}


def _count(fields: Fields, name: str, given: int | None) -> int | None:
    if given is not None:
        return given
    saved = next((f.number(name) for f in fields.surroundings() if f.names(name)), None)
    if saved is not None and not saved.is_integer():
        raise InputError(f"{name} is {saved}; it must be a whole number")
    return None if saved is None else int(saved)


def _partition(blocks: _Blocks, ncon: int | None, nmeas: int | None) -> _Blocks:
    """Split one system into the channels w, u and z, y."""
    B, C = blocks["B"], blocks["C"]
    inputs, outputs = B.shape[1], C.shape[0]
    D = as_feedthrough(blocks.get("D"), outputs, inputs)
    if D is not None and D.shape != (outputs, inputs):
        raise InputError(
            f"D is {D.shape[0]}×{D.shape[1]}, but C and B make it {outputs}×{inputs}; "
            "check the sizes, and whether a matrix is transposed"
        )
    if ncon is None and nmeas is None and (D is None or largest_entry(D) == 0):
        return {"B2": B, "C2": C}
    _require_counts(inputs, outputs, ncon, nmeas)
    return _split({"B": B, "C": C, "D": D}, inputs - ncon, outputs - nmeas)


def _require_counts(inputs: int, outputs: int, ncon: int | None, nmeas: int | None) -> None:
    if not (
        isinstance(ncon, Integral)
        and isinstance(nmeas, Integral)
        and 1 <= ncon <= inputs
        and 1 <= nmeas <= outputs
    ):
        raise InputError(
            f"this is one system A, B, C, D with {inputs} inputs and {outputs} outputs; give ncon "
            f"(1 to {inputs}: the last inputs are the controls) and nmeas (1 to {outputs}: the "
            "last outputs are measured)"
        )


def _split(system: _Blocks, nw: int, nz: int) -> _Blocks:
    inputs = {"1": slice(nw), "2": slice(nw, None)}
    outputs = {"1": slice(nz), "2": slice(nz, None)}
    B, C, D = (system.get(name) for name in "BCD")
    blocks: _Blocks = {}
    for i, rows in outputs.items():
        if B is not None and C is not None:
            blocks |= {f"B{i}": B[:, inputs[i]], f"C{i}": C[rows, :]}
        if D is not None:
            blocks |= {f"D{i}{j}": D[rows, columns] for j, columns in inputs.items()}
    return {name: M for name, M in blocks.items() if 0 not in M.shape}


def _resolve_short_name(blocks: _Blocks, letter: str, meaning: str) -> None:
    """B is B2, as in COMPleib, or else [B1 B2] saved beside its parts; C likewise."""
    first, second = blocks.get(f"{letter}1"), blocks.get(f"{letter}2")
    whole = blocks.pop(letter, None)
    if second is None and whole is None:
        raise InputError(
            f"the matrix of the {meaning} is missing or empty; "
            f"save it as {letter}, {' or '.join(_NAMES[f'{letter}2'])}"
        )
    if second is None:
        blocks[f"{letter}2"] = whole
    elif whole is not None and not same_value(whole, second):
        if letter == "C":
            whole, first, second = (M if M is None else M.T for M in (whole, first, second))
        split = 0 if first is None else first.shape[1]
        starts_alike = split and same_value(whole[:, :split], first)
        if not (starts_alike and same_value(whole[:, split:], second)):
            raise InputError(
                f"{letter} and {letter}2 both name the {meaning} but differ; remove or rename one"
            )


def _complete(blocks: _Blocks, A: Matrix) -> _Blocks:
    """Place a D that has no index, and supply missing disturbances and performance outputs."""
    nx, nu, ny = A.shape[0], blocks["B2"].shape[1], blocks["C2"].shape[0]
    nw = blocks["B1"].shape[1] if "B1" in blocks else nx
    nz = blocks["C1"].shape[0] if "C1" in blocks else nx + nu
    if (D := as_feedthrough(blocks.pop("D", None), ny, nu)) is not None:
        if D.shape == (nz + ny, nw + nu):
            parts = _split({"D": D}, nw, nz)
        elif D.shape == (ny, nu) != (nz, nu) or largest_entry(D) == 0:
            parts = {"D22": D} if D.shape == (ny, nu) else {}
        else:
            raise InputError("D could be any D block; name it D11, D12, D21 or D22")
        for name, part in parts.items():
            own = as_matrix(blocks.setdefault(name, part), *part.shape)
            if (largest_entry(own) or largest_entry(part)) and not same_value(own, part):
                raise InputError(f"D and {name} give that block two values; remove or correct one")
    for name, shape in zip(_D_BLOCKS, [(nz, nw), (nz, nu), (ny, nw), (ny, nu)], strict=True):
        blocks[name] = as_feedthrough(blocks.get(name), *shape)
    for name, dependents in {"B1": ("D11", "D21"), "C1": ("D11", "D12")}.items():
        given = [block for block in dependents if blocks[block] is not None]
        if name not in blocks and any(largest_entry(blocks[block]) != 0 for block in given):
            raise InputError(
                f"{' and '.join(given)} cannot be used without {name}; "
                f"save {name} too, with zeros if that is what is meant"
            )
        if name not in blocks:
            blocks |= dict.fromkeys(dependents)

    def identity(rows: int, columns: int, offset: int = 0) -> Matrix:
        check_shape((rows, columns), sparse=is_sparse(A))
        M = scipy.sparse.eye_array(rows, columns, k=offset, format="csr")
        return M if is_sparse(A) else M.toarray()

    if "B1" not in blocks:
        blocks["B1"] = identity(nx, nx)
    if "C1" not in blocks:
        blocks |= {"C1": identity(nz, nx), "D12": identity(nz, nu, -nx)}
    return blocks
