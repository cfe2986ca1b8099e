"""The step response of a loop with delays, by the method of steps.

The input of a delay is a staircase, which direct paths pass on and whose jumps are followed
exactly, plus a continuous rest. Only that rest is interpolated, linearly on a fine grid, so the
error falls with the square of the step. The step is halved until the answer has settled.
"""

from __future__ import annotations

import heapq

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.ported.loop import PortedLoop

# The change, relative to the largest output, at which to stop halving the step.
_SETTLED = 1e-6
_FIRST_STEPS, _MOST_STEPS, _MOST_JUMPS = 500, 130_000, 5000
# A jump below this share of the largest is dropped, and times this close are the same.
_NEGLIGIBLE = 1e-12


def step_response(loop: PortedLoop, times: Vector) -> tuple[Array, float]:
    """The outputs after a unit step on each input, as times × outputs × inputs; and their error.

    The error is an estimate, relative to the largest output.
    """
    loop = loop.without_zero_delays()
    end = float(times.max(initial=0.0)) or 1 / loop.rate
    jumps, step = _jumps(loop, end), end / _FIRST_STEPS
    shortest = loop.times.min(initial=np.inf)
    if shortest * _MOST_STEPS > 4 * end:
        step = shortest / np.ceil(shortest / step) if shortest < end else step
    outputs, error = _simulated(loop, jumps, times, step), np.inf
    while error > _SETTLED and (error == np.inf or end / step < _MOST_STEPS / 2):
        step, before = step / 2, outputs
        outputs = _simulated(loop, jumps, times, step)
        error = np.nan_to_num(abs(outputs - before).max() / 3 / abs(outputs).max())
    return outputs, float(error)


def _jumps(loop: PortedLoop, end: float) -> list[tuple[float, Array]]:
    """When the inputs (q, w) of M jump, and by how much for a step on each w."""
    n, d, S = loop.states, len(loop.times), loop.balanced
    inputs = S.shape[1] - n
    waiting, queue, found = (
        {0: np.eye(inputs, inputs - d, -d)},
        [(0.0, 0)],
        list[tuple[float, Array]](),
    )
    largest = np.zeros(d)
    while queue and len(found) < _MOST_JUMPS:
        time, key = heapq.heappop(queue)
        found.append((time, jump := waiting.pop(key)))
        passed = S[n : n + d, n:] @ jump
        largest = np.maximum(largest, sizes := abs(passed).max(axis=1, initial=0.0))
        for k in np.flatnonzero(
            (sizes > _NEGLIGIBLE * largest) & (time + loop.times <= end * (1 + _NEGLIGIBLE))
        ):
            later = time + loop.times[k]
            if (key := round(later / end / _NEGLIGIBLE)) not in waiting:
                waiting[key] = np.zeros(jump.shape)
                heapq.heappush(queue, (later, key))
            waiting[key][k] += passed[k]
    if queue:
        raise OverflowError("too many jumps")
    return found


def _holds(loop: PortedLoop, lengths: Vector) -> tuple[Array, Array, Array]:
    """exp(A h), and the state after h of a unit input and of a unit slope (Van Loan)."""
    n, top = loop.states, loop.balanced[: loop.states]
    m = top.shape[1] - n
    whole = np.vstack([np.pad(top, ((0, 0), (0, m))), np.eye(2 * m, n + 2 * m, n + m)])
    E = scipy.linalg.expm(lengths[:, None, None] * whole)[:, :n]
    return E[..., :n], E[..., n : n + m], E[..., n + m :]


def _simulated(
    loop: PortedLoop, jumps: list[tuple[float, Array]], times: Vector, h: float
) -> Array:
    n, d, S = loop.states, len(loop.times), loop.balanced
    count, inputs = int(times.max(initial=0.0) / h) + 2, S.shape[1] - n - d
    when, sizes = map(np.array, zip(*jumps, strict=True))
    cells = np.minimum((when / h).astype(int), count - 1)
    (advance,), (held,), (sloped,) = _holds(loop, np.array([h]))
    # What the staircase adds to the state in each step.
    stairs, driven = np.zeros((count + 1, *sizes.shape[1:])), np.zeros((count, n, inputs))
    np.add.at(stairs, cells + 1, sizes)
    stairs = stairs.cumsum(axis=0)
    np.add.at(driven, cells, _holds(loop, (cells + 1) * h - when)[1] @ sizes)
    driven += held @ stairs[:-1]
    # The continuous rest of p is kept behind zeros, which stand for the past.
    lags, shares = np.divmod(np.minimum(loop.times / h, count + 1), 1.0)
    past, own, shares = count + 3, np.arange(d), shares[:, None]
    x, q = np.zeros((count + 1, n, inputs)), np.zeros((count + 1, d, inputs))
    p, rows = np.zeros((past + count + 1, d, inputs)), past + 1 - lags.astype(int)
    late, Cp, Dpq = sloped[:, :d] / h, S[n : n + d, :n], S[n : n + d, n : n + d]
    early, through = held[:, :d] - late, Cp @ late + Dpq
    # A delay shorter than the step reads the value that the step itself is to give.
    implicit = np.linalg.inv(np.eye(d) - (lags == 0)[:, None] * (1 - shares) * through)
    now = implicit * ((lags == 0) * (1 - shares[:, 0]))
    for k in range(count):
        if not k % _FIRST_STEPS:
            checkpoint()
        known = advance @ x[k] + driven[k] + early @ q[k]
        read = (1 - shares) * p[rows + k, own] + shares * p[rows + k - 1, own]
        q[k + 1] = implicit @ read + now @ Cp @ known
        x[k + 1] = known + late @ q[k + 1]
        p[past + k + 1] = Cp @ x[k + 1] + Dpq @ q[k + 1]
    at = (times / h).astype(int)
    since = times - at * h
    advances, helds, slopeds = _holds(loop, since)
    slopes = (q[at + 1] - q[at]) / h
    states = (
        advances @ x[at] + helds @ stairs[at] + helds[..., :d] @ q[at] + slopeds[..., :d] @ slopes
    )
    reached = np.searchsorted(when, times + _NEGLIGIBLE * times.max(initial=0.0), side="right")
    for k in np.flatnonzero(np.isin(at, cells)).tolist():
        inside = np.flatnonzero(cells[: reached[k]] == at[k])
        if len(inside):
            states[k] += (_holds(loop, times[k] - when[inside])[1] @ sizes[inside]).sum(axis=0)
    signals = sizes.cumsum(axis=0)[reached - 1]
    signals[:, :d] += q[at] + since[:, None, None] * slopes
    return S[n + d :, :n] @ states + S[n + d :, n:] @ signals
