"""The plant of the S/KS/T loop-shaping problem."""

from typing import Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.diagrams.copies.ordering import with_last
from bmilang.language.diagrams.matrices import join, zero_block
from bmilang.language.diagrams.responses import Approximant
from bmilang.language.measures.poles import instability
from bmilang.language.systems.conversion import as_system
from bmilang.language.systems.improper import ImproperSystem
from bmilang.language.systems.interconnect import append, between, connected, series, spread
from bmilang.language.systems.markers import blocks_in
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace


def mixed_sensitivity(G: Any, W1: Any = None, W2: Any = None, W3: Any = None) -> Plant:
    """The plant whose closed loop is ``[W1 S; W2 K S; W3 T]``, with S = (I + G K)⁻¹ and T = I - S.

    The disturbance is the reference r and the measurement is the error y = r - G u, so that
    u = K y is the usual negative-feedback loop. The states of G and of each weight appear once.

    Parameters
    ----------
    G : system
    W1, W2, W3 : system or gain, optional
        Stable weights on the error, the control and the output. A scalar weight acts on every
        channel, and None or ``[]`` leaves its row out. W3 may be improper as far as G rolls off.

    Returns
    -------
    Plant

    Examples
    --------
    >>> bl.mixed_sensitivity(bl.tf(1, [1, 1]), W1=bl.tf([0.5, 1], [1, 0.01]), W2=0.1)
    Plant(nx=2, nw=1, nu=1, nz=2, ny=1, continuous time)
    """
    given = {name: W for name, W in (("W1", W1), ("W2", W2), ("W3", W3)) if not _is_left_out(W)}
    if not given:
        raise ModelError("mixed_sensitivity needs a weight; W1=1 measures the plain sensitivity.")
    G, *weights = connected(G, *given.values())
    G = _with_blocks_last(as_system(G))
    nu, ny = G.ninputs, G.noutputs
    for k, name in enumerate(given):
        width = nu if name == "W2" else ny
        weight = weights[k]
        _require_stable(name, weight.proper if isinstance(weight, ImproperSystem) else weight)
        weights[k] = spread(weights[k], width)
        if weights[k].ninputs != width:
            raise ModelError(
                f"{name} has {weights[k].ninputs} inputs, but it weights the {width} "
                f"{'inputs' if name == 'W2' else 'outputs'} of G; give it {width}, or a scalar."
            )
    weighted = series(_unweighted(G, list(given)), append(*weights, np.eye(ny)))
    if isinstance(weighted, ImproperSystem):
        raise ModelError(
            "A weight is improper. Only W3 can be, by as many degrees as G rolls off; give the "
            "others a fast pole, a factor 1/(τs + 1)."
        )
    return Plant.from_system(weighted, ny, nu)


def _unweighted(G: StateSpace, names: list[str]) -> StateSpace:
    """From (r, u) to the signal of each weight, and then the error."""
    # As a connection, it keeps what matrices cannot show: a delay, or what stands for one.
    is_kept = not G._has_matrices or any(isinstance(b, Approximant) for b in G._diagram.leaves)
    nu, ny = G.ninputs, G.noutputs
    A, B, C, D = (None, None, np.eye(ny), zero_block(ny, nu)) if is_kept else G
    n = C.shape[1]
    # Each signal as its dependence on (x, r, u), or on (y, r, u).
    error = [-C, np.eye(ny), -D]
    control = [zero_block(nu, n), zero_block(nu, ny), np.eye(nu)]
    signals = {"W1": error, "W2": control, "W3": [C, zero_block(ny, ny), D]}
    rows = [*(signals[name] for name in names), error]
    if is_kept:
        fan = np.vstack([np.eye(nu, ny + nu, ny), np.eye(ny + nu)])
        return between(fan, append(G, np.eye(ny + nu)), join(rows))
    outputs, direct = join([row[:1] for row in rows]), join([row[1:] for row in rows])
    return StateSpace(A, join([[zero_block(n, ny), B]]), outputs, direct, G.dt)


def _with_blocks_last(G: StateSpace) -> StateSpace:
    """Behind the plant a block acts where the reference does, and needs a far simpler scaling."""
    moved = StateSpace._of(with_last(G._diagram, lambda part: bool(blocks_in(part.expressions()))))
    return moved if moved.nstates == G.nstates else G


def _is_left_out(weight: Any) -> bool:
    return weight is None or (isinstance(weight, list | tuple | np.ndarray) and not len(weight))


def _require_stable(name: str, weight: StateSpace) -> None:
    weight = weight._without_blocks()
    excess = instability(weight).value if weight.nstates else None
    if excess is not None and excess >= 0:
        raise ModelError(
            f"{name} is not stable, and no controller can move the poles of a weight. Shift an "
            "integrator slightly inside: 1/(s + 1e-4), or 1/(z - 0.9999)."
        )
