"""Connecting systems. Gains may stand for systems, and numbers stay numbers."""

import itertools
import numbers
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from bmilang.errors import ModelError
from bmilang.language.atoms.matrix import kron
from bmilang.language.expressions.expression import Expression
from bmilang.language.systems.closing import closed_by_gain
from bmilang.language.systems.conversion import (
    as_any_system,
    as_system,
    is_system,
    leaves_step_open,
)
from bmilang.language.systems.copies import has_copies, without_copies
from bmilang.language.systems.formulas import with_shared_poles
from bmilang.language.systems.improper import (
    ImproperSystem,
    System,
    in_series,
    parts,
    total,
    with_powers,
)
from bmilang.language.systems.statespace import StateSpace, diagonal, gain, join, zero_block
from bmilang.numerics.arrays import largest_entry

# A larger identity is sparse, so that it keeps a sparse plant sparse.
_LARGEST_DENSE_IDENTITY = 500


def series(first: Any, *others: Any) -> Any:
    """Feed the output of each system into the next: ``series(G, H)`` is ``H * G``.

    Parameters
    ----------
    first, *others : system or gain
        A scalar, or a system with one input and one output, acts on every channel of its neighbour.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> bl.series(bl.tf(1, [1, 1]), bl.tf(1, [1, 2])).poles()
    array([-2., -1.])
    """
    return reduce(_any_series, connected(first, *others))


def parallel(first: Any, *others: Any) -> Any:
    """Add the outputs of systems that share their input: ``G + H``.

    Parameters
    ----------
    first, *others : system or gain

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> bl.parallel(bl.tf(1, [1, 1]), 2.0).D
    array([[2.]])
    """
    return reduce(_any_parallel, connected(first, *others))


def append(first: Any, *others: Any) -> Any:
    """Set systems side by side, unconnected: the block-diagonal system.

    Parameters
    ----------
    first, *others : system or gain

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> bl.append(bl.tf(1, [1, 1]), 2.0).D.tolist()
    [[0.0, 0.0], [0.0, 2.0]]
    """
    systems, taken = connected(first, *others), set[Any]()
    for k, system in enumerate(systems):
        # Side by side, a system that is given twice is two devices.
        proper, powers = parts(system)
        if taken.intersection(proper._origins):
            systems[k] = with_powers(proper._renewed(), powers)
        taken.update(proper._origins)
    return _side_by_side(systems)


def _side_by_side(systems: Sequence[System]) -> System:
    propers, powers = zip(*map(parts, systems), strict=True)
    A, B, C, D = (diagonal(*blocks) for blocks in zip(*propers, strict=True))
    whole = StateSpace(A, B, C, D, propers[0].dt)._from(joint_origins(*propers))
    degree = max(map(len, powers))
    padded = [
        own + [zero_block(*G.D.shape)] * (degree - len(own))
        for G, own in zip(propers, powers, strict=True)
    ]
    return with_powers(whole, [diagonal(*blocks) for blocks in zip(*padded, strict=True)])


def block_system(rows: Sequence[Sequence[Any]]) -> System:
    """`bmat` for a grid with systems in it; 0 and None are zeros of the size that fits."""
    if not all(isinstance(row, list | tuple) and len(row) == len(rows[0]) for row in rows):
        raise ModelError("A block matrix of systems needs rows of equal length: [[G, H], [0, 1]].")
    places = [
        (i, j)
        for i, row in enumerate(rows)
        for j, block in enumerate(row)
        if not (block is None or (isinstance(block, numbers.Number) and block == 0))
    ]
    blocks = connected(*(rows[i][j] for i, j in places))
    heights, widths = dict[int, int](), dict[int, int]()
    for (i, j), block in zip(places, blocks, strict=True):
        fits = heights.setdefault(i, block.noutputs), widths.setdefault(j, block.ninputs)
        if fits != (block.noutputs, block.ninputs):
            raise ModelError(
                f"Block [{i}][{j}] has {_ports(block)}, but its row has {fits[0]} outputs and its "
                f"column {fits[1]} inputs. A scalar is 1×1: write k * np.eye(n)."
            )
    outputs = _groups([heights.get(i, 1) for i in range(len(rows))])
    inputs = _groups([widths.get(j, 1) for j in range(len(rows[0]))])
    fan, add = np.vstack([inputs[j] for _, j in places]), np.vstack([outputs[i] for i, _ in places])
    return sharing(series(fan, _side_by_side(blocks), add.T), *blocks)


def sharing(whole: System, *terms: System, least: int = 2) -> System:
    """With the unstable poles that transfer functions among its terms have in common, once."""
    proper, powers = parts(whole)
    propers = [own for own in (parts(term)[0] for term in terms) if own.nstates]
    if all(own.nstates >= proper.nstates for own in propers):
        return whole
    return with_powers(with_shared_poles(proper, propers, least), powers)


def _groups(sizes: list[int]) -> list[Any]:
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def joint_origins(*systems: StateSpace) -> Sequence[Any]:
    with_states = [system._origins for system in systems if system.nstates]
    return with_states[0] if len(with_states) == 1 else [o for own in with_states for o in own]


def feedback(G: Any, K: Any = 1, sign: int = -1) -> Any:
    """The loop from r to y, where y = G u and u = r + sign · K y.

    Parameters
    ----------
    G, K : system or gain
    sign : -1 or 1
        As in python-control, the feedback is negative by default; `Plant.close` is positive.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> bl.feedback(bl.tf(1, [1, 0]), 3).poles()
    array([-3.])
    """
    if not isinstance(sign, numbers.Real) or sign not in (-1, 1):
        raise ModelError(f"sign is {sign!r}; give -1 for negative feedback or 1 for positive.")
    G, K = connected(G, K)
    G = spread(G, K.ninputs) if K.ninputs == K.noutputs else G
    K = spread(K, G.noutputs) if G.ninputs == G.noutputs else K
    if (K.ninputs, K.noutputs) != (G.noutputs, G.ninputs):
        raise ModelError(
            f"Cannot close the loop: the forward path has {_ports(G)}, and the return path has "
            f"{_ports(K)}. Each must take the other's outputs."
        )
    if isinstance(G, ImproperSystem) or isinstance(K, ImproperSystem):
        return series(G, (np.eye(G.noutputs) - sign * series(K, G)) ** -1)
    A, B, C, D = G
    loop = closed_loop([A, B, B, C, C, D, D, D, D], K if sign == 1 else -K, G.dt)
    return without_copies(loop._from(joint_origins(G, K)))


def closed_loop(matrices: Sequence[Any], K: StateSpace, dt: float) -> StateSpace:
    """The loop of a plant's nine matrices under u = K y. The states of K come last."""
    if not K.nstates:
        return StateSpace(*closed_by_gain(matrices, K.D), dt)
    wider = augmented(matrices, K.nstates)
    return StateSpace(*closed_by_gain(wider, join([[K.D, K.C], [K.B, K.A]])), dt)


def augmented(matrices: Sequence[Any], order: int) -> list[Any]:
    """The nine matrices of the plant for which [[DK, CK], [BK, AK]] is a static gain."""
    none, one, no_port = np.zeros((order, order)), np.eye(order), np.zeros((0, 0))
    below, beside = np.zeros((order, 0)), np.zeros((0, order))
    corners = (none, below, one, beside, one, no_port, beside, below, none)
    return list(map(diagonal, matrices, corners))


def select(system: StateSpace, key: Any) -> StateSpace:
    """``system[outputs, inputs]``, each an index, a slice, a list or a mask."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise ModelError(
            "Select channels as G[outputs, inputs], for example G[0, :]. For the matrices, "
            "write A, B, C, D = G."
        )
    rows = _positions(key[0], system.noutputs, "outputs")
    columns = _positions(key[1], system.ninputs, "inputs")
    # Products with constants keep a closed loop recognisable as a plant and one gain.
    keep, feed = _eye(system.noutputs)[rows], _eye(system.ninputs)[:, columns]
    A, B, C, D = system
    return system._like(A, product(B, feed), product(keep, C), product(keep, product(D, feed)))


def in_common_time(*given: Any) -> list[StateSpace]:
    """The same as `connected`, for where the systems must be proper."""
    return [as_system(system) for system in connected(*given)]


def connected(*given: Any) -> list[System]:
    """Convert the parts, and give those with no sample time of their own that of the rest."""
    stated = [as_any_system(p) if is_system(p) and not leaves_step_open(p) else None for p in given]
    known = sorted((G for G in stated if G is not None), key=lambda G: (_is_static(G), -G.dt))
    discrete = any(is_system(part) and part.dt is True for part in given)
    dt = known[0].dt if known and (known[0].dt or not _is_static(known[0])) else float(discrete)
    systems = [as_any_system(p, dt) if G is None else G for p, G in zip(given, stated, strict=True)]
    for G in systems:
        if not _is_static(G) and G.dt != dt:
            raise ModelError(
                f"Cannot connect a system with dt={G.dt:g} and one with dt={dt:g}; give both the "
                "same sample time (0 is continuous time)."
            )
    return [G if G.dt == dt else gain(G.D, dt) for G in systems]


def _is_static(system: System) -> bool:
    return isinstance(system, StateSpace) and not system.nstates


def spread(system: Any, channels: int) -> Any:
    """Repeat a system with one input and one output on each channel; leave any other as it is."""
    proper, powers = parts(system)
    if proper.D.shape != (1, 1) or channels <= 1:
        return system
    A, B, C, D = (_repeated(M, channels) for M in proper)
    origins = [(k, channels, origin) for k in range(channels) for origin in proper._origins]
    repeated = StateSpace(A, B, C, D, proper.dt)._from(origins)
    return with_powers(repeated, [_repeated(M, channels) for M in powers])


@np.errstate(all="ignore")
def product(left: Any, right: Any) -> Any:
    """The matrix product, without graph nodes for zeros and identities."""
    if _is_zero(left) or _is_zero(right):
        return zero_block(left.shape[0], right.shape[1])
    return right if _is_identity(left) else left if _is_identity(right) else left @ right


def _any_series(G: System, H: System) -> System:
    given = G, H
    G = spread(G, H.ninputs)
    H = spread(H, G.noutputs)
    found = _joined(G, H)
    if not all(parts(factor)[0].nstates for factor in given) and given != (G, H):
        return sharing(found, *given)
    if has_copies(parts(found)[0]) and G.ninputs == G.noutputs == H.noutputs == 1:
        # Scalars commute, and a copy may show as one only in the other order.
        return min(found, _joined(H, G), key=lambda system: parts(system)[0].nstates)
    return found


def _joined(G: System, H: System) -> System:
    plain = _series(parts(G)[0], parts(H)[0])
    if isinstance(G, StateSpace) and isinstance(H, StateSpace):
        return without_copies(plain)
    proper, powers = parts(whole := in_series(G, H, plain))
    return with_powers(without_copies(proper), powers) if has_copies(proper) else whole


def _any_parallel(G: System, H: System) -> System:
    (G0, of_G), (H0, of_H) = parts(G), parts(H)
    pairs = itertools.zip_longest(of_G, of_H)
    powers = [total(*((M,) for M in pair if M is not None)) for pair in pairs]
    return sharing(with_powers(without_copies(_parallel(G0, H0)), powers), G, H)


def _series(G: StateSpace, H: StateSpace) -> StateSpace:
    if G.noutputs != H.ninputs:
        raise ModelError(
            f"Cannot connect in series: {G.noutputs} outputs would feed {H.ninputs} inputs. In "
            "H * G the signal passes through G first; check the order."
        )
    A = _stacked([[H.A, product(H.B, G.C)], [zero_block(G.nstates, H.nstates), G.A]])
    B, C = _stacked([[product(H.B, G.D)], [G.B]]), _stacked([[H.C, product(H.D, G.C)]])
    return G._like(A, B, C, product(H.D, G.D))._from(joint_origins(H, G))


@np.errstate(all="ignore")
def _parallel(G: StateSpace, H: StateSpace) -> StateSpace:
    if G.D.shape != H.D.shape:
        for scalar, other in ((G, H), (H, G)):
            if not scalar.nstates and scalar.D.shape == (1, 1) and _is_zero(scalar.D):
                return other
        raise ModelError(
            f"Cannot add a system with {_ports(G)} and one with {_ports(H)}. For a multiple of "
            "the identity write k * np.eye(n)."
        )
    D = H.D if _is_zero(G.D) else G.D if _is_zero(H.D) else G.D + H.D
    A = diagonal(G.A, H.A) if G.nstates and H.nstates else G.A if G.nstates else H.A
    return G._like(A, _stacked([[G.B], [H.B]]), _stacked([[G.C, H.C]]), D)._from(
        joint_origins(G, H)
    )


def _repeated(M: Any, times: int) -> Any:
    if 0 in M.shape:
        return np.zeros((times * M.shape[0], times * M.shape[1]))
    if isinstance(M, Expression):
        return M * _eye(times) if M.size == 1 else kron(np.eye(times), M)
    repeated = scipy.sparse.csr_array(scipy.sparse.kron(_eye(times), M))
    return repeated if times > _LARGEST_DENSE_IDENTITY else repeated.toarray()


def _eye(size: int) -> Any:
    is_large = size > _LARGEST_DENSE_IDENTITY
    return scipy.sparse.eye_array(size, format="csr") if is_large else np.eye(size)


def _stacked(rows: list[list[Any]]) -> Any:
    filled = [block for row in rows for block in row if 0 not in block.shape]
    return filled[0] if len(filled) == 1 else join(rows)


def _is_zero(M: Any) -> bool:
    return M._degree < 0 if isinstance(M, Expression) else largest_entry(M) == 0


def _is_identity(M: Any) -> bool:
    square = isinstance(M, np.ndarray) and M.shape[0] == M.shape[1]
    return square and np.array_equal(M, np.eye(len(M)))


def _ports(system: System) -> str:
    return f"{system.ninputs} inputs and {system.noutputs} outputs"


def _positions(key: Any, size: int, what: str) -> Any:
    try:
        return np.arange(size)[key].reshape(-1)
    except (IndexError, TypeError):
        raise ModelError(
            f"Cannot select {key!r}: the system has {size} {what}, numbered from 0."
        ) from None
