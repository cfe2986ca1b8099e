"""The rules of `c2d`, for numbers and expressions alike."""

from typing import Any

import numpy as np

from bmilang.errors import InputError
from bmilang.language.atoms.spectral import expm, inv
from bmilang.language.diagrams.matrices import join, vanishes
from bmilang.language.diagrams.realisations import Realisation
from bmilang.language.diagrams.reduction import realisation
from bmilang.language.expressions.expression import Expression
from bmilang.language.systems.improper import ImproperSystem, System
from bmilang.language.systems.interconnect import append
from bmilang.language.systems.markers import blocks_in, folded, with_ports
from bmilang.language.systems.plant import lft
from bmilang.language.systems.statespace import StateSpace, gain
from bmilang.language.systems.transfer import tf
from bmilang.numerics.arrays import Array, dense

# Where in the step each rule takes the slope.
BILINEAR = {"euler": 0.0, "tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0}
HOLDS = ("zoh", "foh", "impulse")

_Matrices = tuple[Any, Any, Any, Any]


def sampled(system: System, dt: float, step: float, method: str) -> StateSpace:
    """`step` is dt, unless the rule is prewarped."""
    G, share = realisation(system._diagram), BILINEAR.get(method)
    if isinstance(system, ImproperSystem) and not share:
        raise InputError(
            f'The system is improper, and "{method}" gives it no state-space form. Use "tustin" '
            'or "backward_diff", or add a fast pole.'
        )
    has_blocks = bool(blocks_in(system._expressions()))
    if has_blocks and share != BILINEAR["tustin"]:
        raise InputError(
            f'"{method}" does not keep the gain of an unmodelled block. Use "tustin", or sample '
            "the .nominal system and connect the block afterwards."
        )
    proper, blocks = with_ports(G) if has_blocks else (G, [])
    A, B, C, D = (M if isinstance(M, Expression) else dense(M) for M in map(folded, proper))
    if not proper.states:
        image = gain(D, dt)
    elif share is None:
        image = StateSpace(*_held(A, B, C, D, step, method), dt)
    else:
        image = StateSpace(*_bilinear(A, B, C, D, step, share), dt)
    if blocks:
        # Tustin's rule maps the stable systems of gain at most one onto their discrete like.
        wires = [np.eye(block._dims[0]) for block in blocks]
        deltas = (StateSpace(block, W, W, None, dt) for block, W in zip(blocks, wires, strict=True))
        width = sum(map(len, wires))
        image = lft(append(*deltas), image, width, width)
    return image + _polynomial_part(G, dt, step, share) if share and G.powers else image


def _polynomial_part(G: Realisation, dt: float, step: float, share: float) -> StateSpace:
    """By Horner's rule, in the image of s.

    Only the inputs, or else the outputs, that have a derivative get a state: under Tustin's rule a
    spare one would be a hidden pole at z = -1.
    """
    s = tf([1.0, -1.0], [step * share, step * (1 - share)], dt)
    by_inputs, by_outputs = _derived(G), _derived(G.transposed)
    is_by_inputs = sum(map(len, by_inputs)) <= sum(map(len, by_outputs))
    total: Any = gain(np.zeros(G.shape), dt)
    for M, chosen in zip(G.powers[::-1], by_inputs if is_by_inputs else by_outputs, strict=True):
        total = total + gain(M, dt)
        total = total * chosen.T * s * chosen if is_by_inputs else chosen.T * (s * (chosen * total))
    return total


def _derived(G: Realisation) -> list[Array]:
    """From the highest power of s down, the selection of the inputs that have it or a higher."""
    is_used = [[not vanishes(M[:, [j]]) for j in range(G.shape[1])] for M in G.powers[::-1]]
    return [np.eye(G.shape[1])[row] for row in np.logical_or.accumulate(is_used)]


def _bilinear(A: Any, B: Any, C: Any, D: Any, step: float, share: float) -> _Matrices:
    identity = np.eye(A.shape[0])
    implicit = identity - share * step * A
    try:
        if not share:
            solved: Any = identity
        else:
            solved = inv(implicit) if isinstance(A, Expression) else np.linalg.inv(implicit)
    except np.linalg.LinAlgError:
        raise InputError("This rule sends a pole to infinity; change dt a little.") from None
    B = step * solved @ B
    return identity + step * solved @ A, B, C @ solved, D + share * C @ B


def _held(A: Any, B: Any, C: Any, D: Any, step: float, method: str) -> _Matrices:
    """Franklin, Powell and Workman, Digital control of dynamic systems, chapters 4 and 6."""
    if method == "impulse":
        if not vanishes(D):
            raise InputError('"impulse" needs a strictly proper system; use "zoh" or "tustin".')
        advance = folded(expm(step * A))
        return advance, step * advance @ B, C, step * C @ B
    if method == "zoh":
        advance, held = integrals(A, B, step, 1)
        return advance, held, C, D
    advance, held, ramped = integrals(A, B, step, 2)
    return advance, held - ramped + advance @ ramped, C, D + C @ ramped


def integrals(A: Any, B: Any, step: float, count: int) -> list[Any]:
    """exp(A step), and the state after one step of a unit input, and then of a unit ramp.

    Van Loan, Computing integrals involving the matrix exponential.
    """
    n, m = B.shape
    if isinstance(B, Expression) and not isinstance(A, Expression):
        # Outside the exponential, B stays affine, and worst cases can be proved.
        advance, *own = integrals(A, np.eye(n), step, count)
        return [advance, *(M @ B for M in own)]
    top = join([[step * A, step * B, np.zeros((n, (count - 1) * m))]])
    whole = folded(expm(join([[top], [np.eye(count * m, n + count * m, n + m)]])))
    return [whole[:n, :n], *(whole[:n, n + k * m : n + (k + 1) * m] for k in range(count))]
