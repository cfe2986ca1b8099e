"""Measures of the poles: the spectral abscissa, the spectral radius and pole regions."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.measures.base import Measure
from bmilang.language.measures.loop import Exact, LoopMeasure, Memory, dynamics_of
from bmilang.language.measures.ported import ported_instability, ported_poles
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector, adjoint
from bmilang.numerics.systems.modal_loops import ModalLoops
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.tangent.local_model import LocalModel

if TYPE_CHECKING:
    from bmilang.numerics.large.sparse_loop import SparseLoop

_DAMPING = 0.04
_ENDLESS = "The poles of a loop with a delay are infinitely many, ever faster"


class PoleMeasure(LoopMeasure):
    """The largest score of any pole."""

    _is_on_poles = True
    # The unit in which scores are rates: that of the loop, so a sample if it is discrete.
    _unit_of_time = 1.0

    def __init__(self, system: StateSpace) -> None:
        if not system.nstates:
            raise ModelError("A system with no states has no poles to measure.")
        super().__init__(system)

    def _scores(self, poles: Array) -> tuple[Array, Array]:
        """Scores along the last axis, one or more for each pole in turn, and their factors c.

        A score changes by Re(c · dλ) when its pole moves by dλ.
        """
        raise NotImplementedError

    def _of_poles(self, poles: Array) -> Exact:
        scores = self._scores(poles + 0j)[0]
        return Exact(float(scores.max()), poles[np.argsort(-scores)[:6] % len(poles)])

    def _of_matrices(self, A: Array, B: Array, C: Array, D: Array, hints: Array) -> Exact:
        return self._of_poles(np.linalg.eigvals(A))

    def _of_sparse(self, loop: SparseLoop, hints: Array) -> Exact:
        return self._of_poles(loop.leading_poles(hints=hints)[0])

    def _full_model(
        self, loop: SparseLoop, projected: OpenLoop, K: Array, multiplicity: int
    ) -> tuple[LocalModel | None, Array | None]:
        if not self._is_sampled:
            full = self._form[0].without_channel()
            model = self._local_model(full, K, Memory(), multiplicity, False)
            return model, self._sensitivity(full, K[None])[0]
        poles, right, left = loop.leading_poles(multiplicity, self._at_gain(K).where)
        scores, factors = self._scores(poles)
        factors = factors / (left.conj() * right).sum(axis=0)
        slopes = (adjoint(left) @ loop.B2)[:, :, None] * (loop.C2 @ right).T[:, None, :]
        rows = (factors[:, None] * slopes.reshape(len(poles), K.size)).real
        return LocalModel.planes(scores, rows) if len(poles) else None, None

    def _batch(
        self, loop: OpenLoop, gains: Array, memory: Memory, lanes: Array
    ) -> tuple[Vector, Array]:
        values, gradients = np.full(len(gains), np.inf), np.zeros(gains.shape)
        modal = ModalLoops.of(loop, gains, stable_only=False)
        scores, factors = self._scores(modal.poles)
        which, worst = np.arange(len(scores)), scores.argmax(axis=1)
        slopes = modal.pole_slopes(which, worst % loop.states)
        values[modal.rows] = scores[which, worst]
        gradients[modal.rows] = (factors[which, worst, None, None] * slopes).real
        return values, gradients

    def _sensitivity(self, loop: OpenLoop, gains: Array) -> Array:
        """The relative change of the characteristic polynomial, a little outside the poles.

        Unlike the poles themselves, it stays smooth where they meet, as they do at an optimum.
        """
        size = gains[0].size
        M, modal = np.zeros((len(gains), size, size)), ModalLoops.of(loop, gains, stable_only=False)
        poles, which = modal.poles, np.arange(len(modal.rows))[:, None]
        edge = -loop.decay(poles).min(axis=1, keepdims=True)
        pace = np.median(abs(loop.rates(poles)), axis=1, keepdims=True)
        pace = np.minimum(pace, 1.0) if loop.discrete else pace
        line = edge + 0.3 * np.maximum(abs(edge), 0.05 * pace) + 1e-100
        if loop.discrete:
            heights = np.where(poles.imag > 0, np.angle(poles), abs(poles - 1 - edge))
            points = (1 + line) * np.exp(1j * heights)
        else:
            points = line + 1j * np.where(poles.imag > 0, poles.imag, 0.7 * abs(poles - edge))
        slopes = modal.pole_slopes(which, np.arange(loop.states)).reshape(*poles.shape, size)
        changes = 1 / (points[:, :, None] - poles[:, None, :]) @ slopes
        M[modal.rows] = (adjoint(changes) @ changes).real / loop.states
        return M

    def _local_model(
        self, loop: OpenLoop, K: Array, memory: Memory, multiplicity: int, enriched: bool
    ) -> LocalModel | None:
        modal = ModalLoops.of(loop, K[None], stable_only=False)
        if not len(modal.rows):
            return None
        poles = modal.poles[0]
        scores, factors = self._scores(poles)
        order = np.argsort(-scores, kind="stable")
        order = order[poles[order % len(poles)].imag >= 0][: 2 * multiplicity]
        slopes = modal.pole_slopes(np.zeros_like(order), order % len(poles))
        rows = (factors[order, None, None] * slopes).real.reshape(len(order), K.size)
        return LocalModel.planes(scores[order], rows)


def _modulus(poles: Array) -> tuple[Array, Array]:
    sizes = abs(poles)
    return sizes, poles.conj() / (sizes + 1e-300)


class SpectralAbscissa(PoleMeasure):
    _name = ("spectral_abscissa({})", r"\alpha\left({}\right)")
    _is_projectable = True

    def _scores(self, poles: Array) -> tuple[Array, Array]:
        return poles.real, np.ones(poles.shape)


class SpectralRadius(PoleMeasure):
    _name = ("spectral_radius({})", r"\rho\left({}\right)")
    _is_projectable = _is_nonnegative = True

    def _relaxed(self, value: float, share: float) -> float:
        # It is the decay rate that gives way, or fast sampling would give up stability.
        relaxed = super()._relaxed(value, share)
        return min(relaxed, value ** (1 - share)) if value < 1 else relaxed

    def _scores(self, poles: Array) -> tuple[Array, Array]:
        return _modulus(poles)


class PoleExcess(SpectralAbscissa):
    """For stabilising: the summed squared distances of the poles from a slightly damped region.

    It moves all bad poles at once, so it is not trapped where they collide. It is -1 for a
    stable loop, and has a gradient but no local model.
    """

    def _batch(
        self, loop: OpenLoop, gains: Array, memory: Memory, lanes: Array
    ) -> tuple[Vector, Array]:
        values, gradients = np.full(len(gains), np.inf), np.zeros(gains.shape)
        modal = ModalLoops.of(loop, gains, stable_only=False)
        decay, (sizes, outward) = loop.decay(modal.poles), _modulus(modal.poles - loop.discrete)
        excess = np.maximum(_DAMPING * sizes - decay, 0.0)
        unstable_way = _modulus(modal.poles)[1] if loop.discrete else 1
        factors = 2 * excess * (_DAMPING * outward + unstable_way)
        slopes = modal.pole_slopes(np.arange(len(decay))[:, None], np.arange(loop.states))
        stable = (decay > 2 * loop.margin).all(axis=1)
        values[modal.rows] = np.where(stable, -1.0, (excess**2).sum(axis=1) + 1e-200)
        gradients[modal.rows] = np.einsum("ki,kiab->kab", factors, slopes).real
        return values, gradients


class PoleRegion(PoleMeasure):
    _name = ("pole_region({})", r"\operatorname{{region}}\left({}\right)")

    def __init__(self, system: StateSpace, decay: float, damping: float, fastest: float) -> None:
        super().__init__(system)
        self.decay, self.damping, self.fastest = decay, damping, fastest
        self._unit_of_time = system.dt or 1.0

    def _scores(self, poles: Array) -> tuple[Array, Array]:
        chain, dt = np.ones(poles.shape), self.system.dt
        if dt:
            poles = np.where(poles == 0, 1e-100, poles)
            poles, chain = np.log(poles) / dt, 1 / (poles * dt)
        sizes, outward = _modulus(poles)
        parts = [(poles.real + self.decay, chain)]
        if self.damping:
            parts.append((poles.real + self.damping * sizes, (1 + self.damping * outward) * chain))
        if self.fastest < np.inf:
            parts.append((sizes - self.fastest, outward * chain))
        scores, factors = zip(*parts, strict=True)
        return np.concatenate(scores, axis=-1), np.concatenate(factors, axis=-1)


def lacks_matrices(value: Any) -> bool:
    return isinstance(value, StateSpace) and not value._has_matrices


def spectral_abscissa(A: Any) -> Measure:
    """The largest real part of an eigenvalue of a matrix, or of a pole of a system.

    Parameters
    ----------
    A : square matrix or system

    Returns
    -------
    Measure

    Examples
    --------
    >>> bl.spectral_abscissa([[-1.0, 5.0], [0.0, -2.0]]).value
    -1.0
    """
    if lacks_matrices(A):
        return ported_poles(A, "spectral_abscissa")
    system = dynamics_of(A, "spectral_abscissa")
    if system.dt:
        raise ModelError(
            "This system is in discrete time, where stability is spectral_radius < 1; use "
            "spectral_radius, or pass system.A if the real part is what you mean."
        )
    return SpectralAbscissa(system)


def spectral_radius(A: Any) -> Measure:
    """The largest modulus of an eigenvalue of a matrix, or of a pole of a system.

    Parameters
    ----------
    A : square matrix or system

    Returns
    -------
    Measure

    Examples
    --------
    >>> bl.spectral_radius([[0.5, 5.0], [0.0, -2.0]]).value
    2.0
    """
    if lacks_matrices(A):
        ported_poles(A, "spectral_radius")
        raise ModelError(f"{_ENDLESS}, so it has no spectral_radius; use spectral_abscissa.")
    system = dynamics_of(A, "spectral_radius")
    return SpectralRadius(StateSpace(*system, dt=system.dt or 1))  # type: ignore[misc]


def pole_region(
    system: Any, *, decay: float = 0.0, damping: float = 0.0, max_frequency: float | None = None
) -> Measure:
    """How far the worst pole s is outside a region; require ``pole_region(...) <= 0``.

    Parameters
    ----------
    system : square matrix or system
        A pole z of a discrete system counts as s = log(z) / dt.
    decay, damping, max_frequency : float, optional
        Inside, Re s ≤ -decay, the damping ratio is at least `damping`, and |s| ≤ max_frequency.

    Returns
    -------
    Measure

    Examples
    --------
    >>> bl.pole_region([[-1.0]], decay=3).value
    2.0
    """
    fastest = np.inf if max_frequency is None else max_frequency
    real = all(isinstance(number, numbers.Real) for number in (decay, damping, fastest))
    if not (real and 0 <= damping <= 1 and -np.inf < decay < fastest and fastest > 0):
        raise ModelError(
            "pole_region needs numbers with 0 <= damping <= 1 and decay < max_frequency, but got "
            f"decay={decay}, damping={damping}, max_frequency={max_frequency}."
        )
    if lacks_matrices(system):
        measure = ported_poles(system, "pole_region", decay)
        if damping or fastest < np.inf:
            raise ModelError(
                f"{_ENDLESS}, and ever less damped, so only decay= has a meaning. For the slow "
                "poles alone, use bl.pade(G, order)."
            )
        return measure
    return PoleRegion(dynamics_of(system, "pole_region"), decay, damping, fastest)


def pole_measure(measure: LoopMeasure) -> PoleMeasure:
    """The abscissa, or in discrete time the radius, on the same plant and gain as `measure`."""
    poles = (SpectralRadius if measure.system.dt else SpectralAbscissa)(measure.system)
    poles._form = (measure._form[0].without_channel(), measure._form[1])
    return poles


def instability(system: StateSpace) -> Measure:
    """A measure that is negative exactly when the system is stable."""
    if not system._has_matrices:
        return ported_instability(system)
    return spectral_radius(system) - 1 if system.dt else spectral_abscissa(system)
