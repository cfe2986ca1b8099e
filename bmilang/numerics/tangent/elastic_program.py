"""The step of sequential quadratic programming, for maxima of eigenvalue functions.

    minimise  cost(z) + penalty · max(0, limits(z)) + |z|²/2   subject to   G z ≤ h

It always has a solution, whether or not the linearised limits can be met (Fletcher, "Practical
Methods of Optimization", section 14.5). Each maximum gets a level of its own with a slight
curvature, which makes this a problem of least distance, and so one of nonnegative least squares
(Lawson and Hanson, "Solving Least Squares Problems", chapter 23).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.tangent.local_model import LocalModel, packing, unpack

# A level t costs t + (_BEND · t)²/2. Models are relative, so t is above -1 and the bend is slight.
_BEND = 0.2
# A block is cut by planes until they miss its top by less than this share of the decrease.
_ACCURACY, _MOST_ROUNDS = 0.15, 25
# A working set gets this many rows for each unknown at a time.
_WORKING = 4


class Step(NamedTuple):
    """`weights` are the packed multipliers of each model; `levels`, its value after the step."""

    z: Vector
    weights: list[Vector]
    levels: list[float]


def solve_elastic(
    models: list[LocalModel], penalty: float, G: Array, h: Vector, unit: float
) -> Step | None:
    """`models` holds the cost, which is near zero at z = 0, and the limits if there are any.

    The program is solved in the `unit` of the decrease that is expected.
    """
    root = unit**0.5
    models = [model.alike(model.levels / unit, model.rows / root) for model in models]
    size, prices = G.shape[1], (1.0, penalty)
    # The unknowns are z, and _BEND · t + 1/_BEND for each level t. Each row [a b] reads a w ≤ b.
    fixed = np.zeros((len(G) + 1, size + 3))
    fixed[:-1, :size], fixed[:-1, -1] = G, h / root
    fixed[-1, -2:] = -1.0, (1 - len(models)) / _BEND
    planes = [_Planes(model, k, prices[k]) for k, model in enumerate(models)]
    before = models[0].value + penalty * max([0.0, *(model.value for model in models[1:])])
    solution = None
    for _ in range(_MOST_ROUNDS):
        solution = _least_distance(np.vstack([*(own.rows for own in planes), fixed]), solution)
        if solution is None:
            return None
        z, multipliers = solution[0][:size], solution[1]
        weights = []
        for own in planes:
            weights.append(own.weights(multipliers[: len(own.rows)]))
            multipliers = multipliers[len(own.rows) :]
        after = (solution[0][size : size + len(models)] / _BEND - _BEND**-2).sum()
        slack = _ACCURACY * max(z @ z, min(before - after, 1.0))
        if not sum(own.cut(z, slack) for own in planes):
            break
    total = weights[0][models[0].diagonal].sum()
    levels = [unit * own.top for own in planes]
    return Step(root * z, [own / total for own in weights], levels) if total > 0 else None


class _Planes:
    """Planes below one model: at first its eigenvalues, then those that cut its blocks."""

    def __init__(self, model: LocalModel, level: int, price: float) -> None:
        self.model, self.level, self.price = model, level, price
        self.rows = self._rows(model.values, model.rows[model.diagonal])
        self.top = model.value
        self._mixes: list[tuple[Array, Array]] = []

    def _rows(self, values: Vector, slopes: Array) -> Array:
        rows = np.zeros((len(values), slopes.shape[1] + 3))
        rows[:, :-3], rows[:, -3 + self.level] = self.price * slopes, -1 / _BEND
        rows[:, -1] = -self.price * values - _BEND**-2
        return rows

    def weights(self, multipliers: Vector) -> Vector:
        packed, end = np.zeros(len(self.model.levels)), int(self.model.diagonal.sum())
        packed[self.model.diagonal] = multipliers[:end]
        for places, mix in self._mixes:
            packed[places] += multipliers[end : (end := end + len(mix)), None] * mix
        return self.price * packed

    def cut(self, z: Vector, slack: float) -> bool:
        """Add a plane for each block whose top after the step is missed; say if there was one."""
        model, count = self.model, len(self._mixes)
        self.top = (self.rows[:, :-3] @ z - self.rows[:, -1] - _BEND**-2).max() / self.price
        # Limits cost nothing below zero.
        floor = (max(self.top, 0.0) if self.level else self.top) + slack / self.price
        for cone, places in () if model.is_polyhedral else model.kinds.items():
            if cone.size == 1:
                continue
            levels, rows = model.levels[places], model.rows[places]
            values, vectors = np.linalg.eigh(unpack(levels + rows @ z, cone))
            self.top = max(self.top, values.max())
            if (missed := values[:, -1] > floor).any():
                (i, j, factors), v = packing(cone), vectors[missed, :, -1]
                mix = (v[:, i] * v[:, j].conj() * factors).real
                new = self._rows(
                    (mix * levels[missed]).sum(axis=1), (mix[:, None] @ rows[missed])[:, 0]
                )
                self.rows = np.vstack([self.rows, new])
                self._mixes.append((places[missed], mix))
        return len(self._mixes) > count


def _least_distance(
    rows: Array, earlier: tuple[Vector, Vector] | None
) -> tuple[Vector, Vector] | None:
    """The shortest w with a w ≤ b for each row [a b], and its multipliers.

    Few of the rows matter. They are sought among those that are tightest at an `earlier` w.
    """
    count = _WORKING * rows.shape[1]
    if earlier is None or len(rows) < 2 * count:
        return _by_least_squares(rows)
    w, multipliers, is_used = earlier[0], np.zeros(0), np.zeros(len(rows), bool)
    norms = np.linalg.norm(rows[:, :-1], axis=1) + 1e-300
    while True:
        excess = np.where(is_used, -np.inf, (rows[:, :-1] @ w - rows[:, -1]) / norms)
        if is_used.any() and excess.max() <= 0:
            return w, multipliers
        is_used[np.argpartition(-excess, count)[:count]] = True
        if (found := _by_least_squares(rows[is_used])) is None:
            return None
        w, multipliers = found[0], np.zeros(len(rows))
        multipliers[is_used] = found[1]


def _by_least_squares(rows: Array) -> tuple[Vector, Vector] | None:
    E = -rows.T
    norms = np.sqrt((E * E).sum(axis=0)) + 1e-300
    if not np.isfinite(norms).all():
        return None
    target = np.zeros(len(E))
    target[-1] = 1.0
    try:
        u = nnls(E / norms, target, maxiter=10 * len(rows))[0] / norms
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    residual = E @ u - target
    return (residual[:-1] / -residual[-1], u / -residual[-1]) if residual[-1] < 0 else None
