"""The structured singular value over frequency: scalings from above, perturbations from below.

Packard and Doyle, The complex structured singular value. The ports of the blocks come first in
each response, and those of the performance, if there are any, last.
"""

from collections.abc import Sequence

import numpy as np

from bmilang.numerics.arrays import Array, Vector, adjoint

# The mean of this power of the gain is minimised: a low one fits all frequencies, as the next
# controller needs, and a high one the peak.
BROAD, SHARP = (3.0,), (32.0, 256.0)
_SMOOTH, _STEPS = 32.0, 60
# A new section is tried at these quantiles of the frequencies that matter.
_PLACES, _FIT_STEPS, _SWEEPS = np.array([0.3, 0.6, 0.85]), 25, 12
_BEYOND = np.array([10.0, 1e3])
_DAMPING = (0.02, 50.0)
_ASCENTS, _STARTS = 25, 3
# A first scaling gets sections until the logarithm of its gain is this near, up to so many.
_FOLLOWS, _MOST_SECTIONS = 0.1, 4


def frequencies_for(poles: Array, nyquist: float, is_open: bool) -> Vector:
    """A logarithmic grid around the continuous poles, with their resonances.

    That of an open loop goes on to where the closed one may have poles; that of a closed loop has
    a few frequencies far beyond it on both sides.
    """
    sizes = abs(poles)[abs(poles) > 0] if abs(poles).any() else np.ones(1)
    low, high = sizes.min() / 10, min((100 if is_open else 10) * sizes.max(), 0.999 * nyquist)
    grid = np.geomspace(
        min(low, high / 100), high, int(np.clip(20 * np.log10(high / low), 60, 240))
    )
    ends = np.concatenate([grid[0] * _BEYOND**-1, np.minimum(grid[-1] * _BEYOND, 0.9999 * nyquist)])
    grid = grid if is_open else np.append(grid, ends)
    return np.unique(np.append(grid, poles.imag[(poles.imag > -poles.real) & (poles.imag < high)]))


def fitted_scalings(
    M: Array, at: Vector, sizes: Sequence[int], sections: Sequence[int], powers: Sequence[float]
) -> list[Vector]:
    """For each block: a gain, then the frequency and damping of zeros and of poles by section.

    They are fitted to the scalings that balance each frequency, and then to the gain itself.
    """
    from scipy.optimize import minimize

    owners = np.repeat(np.arange(len(sizes) + 1), [*sizes, max(M.shape[1:]) - sum(sizes)])
    rows, columns = owners[: M.shape[1]], owners[: M.shape[2]]
    ends = np.cumsum([1 + 4 * count for count in sections])[:-1]
    in_rows, in_columns = (
        1.0 * (side[:, None] == np.arange(len(sizes) + 1)) for side in (rows, columns)
    )

    def cost(x: Vector, power: float) -> tuple[float, Vector]:
        logs, slopes = zip(*(_log_gain(own, at) for own in np.split(x, ends)), strict=True)
        d = np.exp(np.array([*logs, 0 * at]).T)
        U, values, Vh = np.linalg.svd(
            M * d[:, rows, None] / d[:, None, columns], full_matrices=False
        )
        tops = values[:, :1] + 1e-300
        # A high power of all singular values is a smooth stand-in for the largest.
        shares = (values / tops) ** (inner := max(power, _SMOOTH))
        gains = tops[:, 0] * (shares.sum(axis=1) + 1e-300) ** (1 / inner)
        weights = (gains / gains.max()) ** power
        shares *= (weights / (shares.sum(axis=1) + 1e-300) / weights.sum())[:, None]
        out_of, into = ((abs(V) ** 2 @ shares[:, :, None])[:, :, 0] for V in (U, adjoint(Vh)))
        pulls = (out_of @ in_rows - into @ in_columns).T
        gradient = np.concatenate([own @ pull for own, pull in zip(slopes, pulls, strict=False)])
        return float(np.log(gains.max()) + np.log(weights.sum()) / power), gradient

    logs, weights = _balancing(in_rows.T @ abs(M) ** 2 @ in_columns)
    fits = [_fit(logs[:, k], weights[:, k], at, count) for k, count in enumerate(sections)]
    x, limits = np.concatenate(fits), np.vstack([_limits(at, count) for count in sections])
    for power in powers:
        x = minimize(
            cost, x, (power,), "L-BFGS-B", True, bounds=limits, options={"maxiter": _STEPS}
        ).x
    return np.split(np.exp(x), ends)


def levelling_scalings(G: Array, at: Vector, sizes: Sequence[int]) -> list[Vector]:
    """Scalings under which each block's columns of G are as large as the last ones that matter.

    They have the form of `fitted_scalings`, and the fewest sections that follow the gains.
    """
    squares = [(abs(part) ** 2).sum(axis=(1, 2)) for part in np.split(G, np.cumsum(sizes), axis=2)]
    reference = next((own for own in reversed(squares) if own.any()), squares[-1])
    scalings = []
    for own in squares[:-1]:
        with np.errstate(all="ignore"):
            logs = np.log(own / reference) / 2
        known, x = np.isfinite(logs), np.zeros(1)
        for count in range(_MOST_SECTIONS + 1 if known.sum() > 1 else 0):
            x = _fit(logs[known], np.ones(known.sum()), at[known], count)
            if abs(_log_gain(x, at[known])[0] - logs[known]).max() <= _FOLLOWS:
                break
        scalings.append(np.exp(x))
    return scalings


def _balancing(squares: Array) -> tuple[Array, Array]:
    """Osborne's scalings of the blocks' squared sizes, as logarithms; and how much each matters."""
    count, d = squares.shape[1], np.ones(squares.shape[:2])
    between = (squares + 1e-16 * squares.max() + 1e-200) * (1 - np.eye(count))
    for k in [*range(count)] * (_SWEEPS if count > 1 else 0):
        d[:, k] = np.sqrt((between[:, :, k] * d).sum(axis=1) / (between[:, k] / d).sum(axis=1))
    scaled = squares * d[:, :, None] / d[:, None]
    coupling = (scaled * (1 - np.eye(count))).sum(axis=2)
    reference = d[:, -1:] if squares[:, -1].any() else d[:, :1]
    return np.log(d / reference) / 2, np.sqrt(coupling / (scaled.sum(axis=(1, 2)).max() + 1e-300))


def _limits(at: Vector, sections: int) -> Array:
    return np.array([(-50.0, 50.0), *[np.log(at[[0, -1]]), np.log(_DAMPING)] * (2 * sections)])


def _fit(logs: Vector, weights: Vector, at: Vector, sections: int) -> Vector:
    """Sections are added one by one, each tried at a few frequencies."""
    from scipy.optimize import least_squares

    weights = weights / (weights.max() + 1e-300) + 1e-3
    x = np.array([np.average(logs, weights=weights**2)])
    places = np.log(at[np.searchsorted(np.cumsum(weights), weights.sum() * _PLACES)])
    for count in range(1, sections + 1):
        limits = _limits(at, count)
        trials = (
            least_squares(
                lambda x: weights * (_log_gain(x, at)[0] - logs),
                np.clip([*x, place + 0.1, 0.5, place, 0.5], *limits.T),
                lambda x: (weights * _log_gain(x, at)[1]).T,
                tuple(limits.T),
                max_nfev=_FIT_STEPS,
            )
            for place in places
        )
        x = min(trials, key=lambda found: found.cost).x
    return x


def _log_gain(x: Vector, at: Vector) -> tuple[Vector, Array]:
    """Of gain · Π (s² + 2ζωs + ω²)/(the same), and its slopes in the logarithms x."""
    w, damping = np.exp(x[1::2, None]), np.exp(x[2::2, None])
    real, imaginary = w**2 - at**2, 2 * damping * w * at
    squares, signs = real**2 + imaginary**2, (-1.0) ** np.arange(len(w))[:, None]
    slopes = (
        np.stack([2 * w**2 * real + imaginary**2, imaginary**2], axis=1)
        * (signs / squares)[:, None]
    )
    return x[0] + (signs * np.log(squares)).sum(axis=0) / 2, np.vstack(
        [1 + 0 * at, slopes.reshape(-1, len(at))]
    )


def worst_perturbation(
    M: Array, owners: Sequence[int], sizes: Sequence[int], closes_all: bool
) -> tuple[float, int, list[Array]]:
    """Blocks of size one that raise the gain of the rest; or with `closes_all`, the radius of MΔ.

    `owners` says which block each use is. Returns the value, its frequency's place and the blocks.
    """
    rng, ends = np.random.default_rng(0), np.cumsum([0, *(sizes[k] for k in owners)])
    M, width = np.tile(M, (_STARTS, 1, 1)), ends[-1]
    uses = [(k, slice(*pair)) for k, *pair in zip(owners, ends, ends[1:], strict=False)]
    blocks = [_unit(rng.normal(size=(len(M), n, n, 2)) @ [1, 1j]) for n in sizes]
    best = (-1.0, 0, [block[0] for block in blocks])
    for _ in range(_ASCENTS):
        delta = np.zeros((len(M), width, width), complex)
        for k, window in uses:
            delta[:, window, window] = blocks[k]
        values, left, right = (_radius if closes_all else _gain)(M, delta)
        place = int(np.nan_to_num(values).argmax())
        if values[place] > best[0]:
            best = (
                float(values[place]),
                place % (len(M) // _STARTS),
                [block[place] for block in blocks],
            )
        # The value rises by Re(left · dΔ · right).
        pulls = [
            sum(left[:, w, None] * right[:, None, w] for j, w in uses if j == k)
            for k in range(len(sizes))
        ]
        blocks = [
            _unit(np.conj(pull) + 0.2 * np.abs(pull).max(axis=(1, 2), keepdims=True) * old)
            for pull, old in zip(pulls, blocks, strict=True)
        ]
    return best


def _unit(M: Array) -> Array:
    U, _, Vh = np.linalg.svd(np.nan_to_num(M))
    return U @ Vh


def _gain(M: Array, delta: Array) -> tuple[Vector, Array, Array]:
    k = delta.shape[1]
    loop = np.linalg.pinv(np.eye(k) - M[:, :k, :k] @ delta)
    into, out_of = loop @ M[:, :k, k:], M[:, k:, :k] @ (np.eye(k) + delta @ loop @ M[:, :k, :k])
    U, values, Vh = np.linalg.svd(M[:, k:, k:] + M[:, k:, :k] @ delta @ into)
    return values[:, 0], (adjoint(U[:, :, :1]) @ out_of)[:, 0], (into @ adjoint(Vh[:, :1]))[:, :, 0]


def _radius(M: Array, delta: Array) -> tuple[Vector, Array, Array]:
    values, V = np.linalg.eig(delta @ M)
    lanes, top = np.arange(len(M)), abs(values).argmax(axis=1)
    turn = np.exp(-1j * np.angle(values[lanes, top]))[:, None]
    right = (M @ V[lanes, :, top][:, :, None])[:, :, 0]
    # Turned so that the eigenvalue is positive, the blocks make I - MΔ/value singular.
    return abs(values[lanes, top]), turn * np.linalg.pinv(V)[lanes, top], right
