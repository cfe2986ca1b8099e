"""A witness that no stabilising controller, of any order, has an H∞ norm below some level.

It is a dual point of the inequalities in Gahinet and Apkarian, A linear matrix inequality approach
to H∞ control, written as two trajectories.

A disturbance w over the past that leaves y at zero gets no reply from any controller. It causes
some z, and ends in a state x. If the loop's norm is below γ, the bounded real lemma gives
x*Sx ≤ γ²‖w‖² - ‖z‖². The transposed plant gives ξ*Rξ ≤ γ²‖w̃‖² - ‖z̃‖² in the same way, and
[S γI; γI R] ⪰ 0. So

    γ² (‖w‖² + ‖w̃‖²) - 2γ |ξ*x| - (‖z‖² + ‖z̃‖²) ≥ 0.

That takes no rank, no Riccati equation and no assumption about zeros.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.systems.open_loop import OpenLoop

# Each equation must cancel to this share of the terms summed in it, which no unit changes. It is
# the rounding in a sum of some hundred terms (Higham, Accuracy and Stability of Numerical
# Algorithms, chapter 4).
CANCELLED = 1e-13


class Behaviour(NamedTuple):
    """The v = (x, w) that y does not see: d/dt Ev = Fv and Hv = 0. Their z is Gv.

    A sampled plant has Ev = x⁺ + x and Fv = x⁺ - x: the bilinear map, with nothing inverted.
    """

    E: Array
    F: Array
    H: Array
    G: Array

    @classmethod
    def both(cls, plant: OpenLoop) -> tuple[Behaviour, Behaviour]:
        """That of the plant, and that of its transpose."""
        A, B1, B2, C1, C2, D11, D12, D21 = map(dense, plant.matrices)

        def side(A: Array, B: Array, seen: Array, output: Array) -> Behaviour:
            step, state = np.hstack([A, B]), np.eye(len(A), len(A) + B.shape[1])
            E, F = (step + state, step - state) if plant.discrete else (state, step)
            return cls(E, F, seen, output)

        return (
            side(A, B1, np.hstack([C2, D21]), np.hstack([C1, D11])),
            side(A.T, C1.T, np.hstack([B2.T, D12.T]), np.hstack([B1.T, D11.T])),
        )

    def reciprocal(self) -> Behaviour:
        """The same with 1/s for s."""
        return self._replace(E=self.F, F=self.E)


class Trajectory(NamedTuple):
    """v(t) = V exp(Λt) c for t ≤ 0, in the orthonormal functions of Takenaka and Malmquist.

    Λ is upper triangular, with the `points` on its diagonal and Λ + Λ* = cc*. So a signal's energy
    is the sum of the squares in its rows of V. A lone point may be on the axis, or infinite: then
    this is a steady oscillation, and that sum is its power.
    """

    points: Vector
    V: Array

    @property
    def weights(self) -> Vector:
        """The vector c."""
        return np.sqrt(2 * self.points.real)

    @property
    def motion(self) -> Array:
        """The matrix Λ."""
        return np.triu(np.outer(self.weights, self.weights), 1) + np.diag(self.points)

    def finite(self, behaviour: Behaviour) -> tuple[Trajectory, Behaviour]:
        """The same equations, with a point at infinity taken to zero."""
        if len(self.points) == 1 and np.isinf(self.points[0]):
            return Trajectory(np.zeros(1, complex), self.V), behaviour.reciprocal()
        return self, behaviour

    def obeys(self, behaviour: Behaviour) -> bool:
        """Whether FV = EVΛ and HV = 0, entry by entry."""
        trajectory, (E, F, H, _) = self.finite(behaviour)
        points, V = trajectory
        if not (np.isfinite(V).all() and np.isfinite(points).all() and (points.real >= 0).all()):
            return False
        motion, sizes = trajectory.motion, abs(V)
        residual = np.vstack([F @ V - E @ V @ motion, H @ V])
        terms = np.vstack([abs(F) @ sizes + abs(E) @ sizes @ abs(motion), abs(H) @ sizes])
        return bool(np.isfinite(terms).all() and (abs(residual) <= CANCELLED * terms).all())

    def effects(self, behaviour: Behaviour) -> tuple[float, float, Vector, Vector]:
        """‖w‖ from above, ‖z‖ from below, the last state, and the terms summed into that."""
        trajectory, (E, _, _, G) = self.finite(behaviour)
        V, c = self.V, trajectory.weights
        w = np.linalg.norm(V[len(E) :]) * (1 + CANCELLED)
        z = np.linalg.norm(np.maximum(abs(G @ V) - CANCELLED * abs(G) @ abs(V), 0.0))
        return float(w), float(z), E @ V @ c, abs(E) @ abs(V) @ c


@dataclass(frozen=True, eq=False)
class HinfWitness:
    """A trajectory that y does not see, and one of the transposed plant, which u does not reach."""

    unseen: Trajectory | None
    unreached: Trajectory | None

    def check(self, plant: OpenLoop) -> float:
        """No stabilising controller has a lower norm. It is 0 if the witness fails."""
        effects = []
        with np.errstate(all="ignore"):
            for path, side in zip(
                (self.unseen, self.unreached), Behaviour.both(plant), strict=True
            ):
                if path is None:
                    continue
                if path.V.shape != (side.E.shape[1], len(path.points)) or not path.obeys(side):
                    return 0.0
                effects.append(path.effects(side))
            if not effects:
                return 0.0
            w, z, states, terms = zip(*effects, strict=True)
            size, coupling = np.linalg.norm(w), 0.0
            if len(effects) == 2:
                coupling = abs(np.vdot(*states)) - 2 * CANCELLED * terms[0] @ terms[1]
            # The states of the bilinear map are (x⁺ + x)/√2.
            half = max(coupling, 0.0) / (1 + plant.discrete) / size / size
            level = float(half + np.hypot(half, np.linalg.norm(z) / size))
        return level if np.isfinite(level) else 0.0
