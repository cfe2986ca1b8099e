"""The generalised plant, and closing its loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from bmilang.errors import InputError, ModelError
from bmilang.language.data import sample_time, shape_text, time_text
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.nodes import Constant, Gain, Inverse
from bmilang.language.systems.conversion import as_any_system, as_system
from bmilang.language.systems.statespace import (
    StateSpace,
    beside_states,
    diagonal,
    fitted_block,
    join,
    state_matrix,
)
from bmilang.numerics.arrays import dense, is_sparse, largest_entry

ILL_POSED = "The loop is ill-posed: I - D22 K is singular, so u = K y has no solution"
_NAMES = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")


class Plant:
    """A plant with disturbances w, controls u, performance outputs z and measurements y:

        x' = A  x + B1  w + B2  u
        z  = C1 x + D11 w + D12 u
        y  = C2 x + D21 w + D22 u

    Parameters
    ----------
    A, B1, B2, C1, C2, D11, D12, D21, D22 : array or sparse matrix
        D blocks default to zero. Sparse matrices stay sparse.
    dt : float
        The sample time; 0 for continuous time.
    name : str
        Shown in tables and reports.

    Examples
    --------
    >>> bl.Plant(A=[[0, 1], [-1, 0]], B1=[[0], [1]], B2=[[0], [1]], C1=[[1, 0]], C2=np.eye(2))
    Plant(nx=2, nw=1, nu=1, nz=1, ny=2, continuous time)
    """

    _origins: Sequence[Any] = ()

    def __init__(
        self,
        A: Any,
        B1: Any,
        B2: Any,
        C1: Any,
        C2: Any,
        D11: Any = None,
        D12: Any = None,
        D21: Any = None,
        D22: Any = None,
        dt: float = 0,
        *,
        name: str = "",
    ) -> None:
        self.A = state_matrix(A)
        self.nx = nx = self.A.shape[0]
        self.B1, self.B2 = beside_states(B1, "B1", nx, 0), beside_states(B2, "B2", nx, 0)
        self.C1, self.C2 = beside_states(C1, "C1", nx, 1), beside_states(C2, "C2", nx, 1)
        self.nw, self.nu = self.B1.shape[1], self.B2.shape[1]
        self.nz, self.ny = self.C1.shape[0], self.C2.shape[0]
        self.D11 = fitted_block(D11, "D11", (self.nz, self.nw), "rows of C1 by columns of B1")
        self.D12 = fitted_block(D12, "D12", (self.nz, self.nu), "rows of C1 by columns of B2")
        self.D21 = fitted_block(D21, "D21", (self.ny, self.nw), "rows of C2 by columns of B1")
        self.D22 = fitted_block(D22, "D22", (self.ny, self.nu), "rows of C2 by columns of B2")
        self.dt = sample_time(dt)
        self.name = name

    @classmethod
    def from_system(cls, system: Any, nmeas: int, ncon: int) -> Plant:
        """Split a system whose last `nmeas` outputs are y and last `ncon` inputs are u.

        Parameters
        ----------
        system : StateSpace, or a system of python-control or scipy.signal
        nmeas, ncon : int

        Returns
        -------
        Plant

        Examples
        --------
        >>> bl.Plant.from_system(bl.StateSpace(-1, [[1, 2]], [[3], [4]]), nmeas=1, ncon=1).B2
        array([[2.]])
        """
        G = as_system(system)
        for name, count, most in (("nmeas", nmeas, G.noutputs), ("ncon", ncon, G.ninputs)):
            if not isinstance(count, int | np.integer) or not 1 <= count <= most:
                raise InputError(
                    f"{name} is {count!r}, but the system has {G.noutputs} outputs and "
                    f"{G.ninputs} inputs; give a whole number from 1 to {most}."
                )
        nz, nw = G.noutputs - nmeas, G.ninputs - ncon
        A, B, C, D = G
        feedthrough = (D[:nz, :nw], D[:nz, nw:], D[nz:, :nw], D[nz:, nw:])
        plant = cls(A, B[:, :nw], B[:, nw:], C[:nz], C[nz:], *feedthrough, G.dt)
        plant._origins = G._origins
        return plant

    def to_system(self) -> StateSpace:
        """The open-loop system from (w, u) to (z, y)."""
        B, C = join([[self.B1, self.B2]]), join([[self.C1], [self.C2]])
        D = join([[self.D11, self.D12], [self.D21, self.D22]])
        return StateSpace(self.A, B, C, D, self.dt)

    def close(self, K: Any) -> StateSpace:
        """The loop from w to z under u = K y (positive feedback).

        Parameters
        ----------
        K : matrix, Expression or system
            The states of a dynamic controller follow those of the plant.

        Returns
        -------
        StateSpace

        Examples
        --------
        >>> bl.Plant(1, 1, 1, 1, 1).close([[-3.0]]).A
        array([[-2.]])
        """
        controller = as_any_system(K, self.dt)
        shape = (controller.noutputs, controller.ninputs)
        if shape != (self.nu, self.ny):
            raise ModelError(
                f"The controller is {shape_text(shape)}, but u = K y needs nu×ny = "
                f"{self.nu}×{self.ny}; declare it with shape (plant.nu, plant.ny)."
            )
        if not isinstance(controller, StateSpace):
            from bmilang.language.systems.interconnect import closed_by_improper

            return closed_by_improper(self, controller)
        if controller.nstates == 0:
            return self._close_static(controller.D)
        if controller.dt != self.dt:
            raise ModelError(
                f"The controller has dt={controller.dt:g} and the plant dt={self.dt:g}; "
                "give both the same sample time."
            )
        AK, BK, CK, DK = controller
        return self._augmented(controller.nstates)._close_static(join([[DK, CK], [BK, AK]]))

    def _matrices(self) -> list[Any]:
        return [getattr(self, name) for name in _NAMES]

    def _augmented(self, order: int) -> Plant:
        """The plant for which [[DK, CK], [BK, AK]] is a static gain."""
        none, one, no_port = np.zeros((order, order)), np.eye(order), np.zeros((0, 0))
        below, beside = np.zeros((order, 0)), np.zeros((0, order))
        corners = (none, below, one, beside, one, no_port, beside, below, none)
        plant = Plant(*map(diagonal, self._matrices(), corners), dt=self.dt)  # type: ignore[misc]
        plant._origins = self._origins
        return plant

    @np.errstate(all="ignore")
    def _close_static(self, K: Any) -> StateSpace:
        matrices = self._matrices()
        if isinstance(K, Expression) or any(isinstance(M, Expression) for M in matrices):
            matrices = [
                M if isinstance(M, Expression) else Constant(M, name)
                for M, name in zip(matrices, _NAMES, strict=True)
            ]
            K, D22 = as_expression(K), matrices[-1]
            if D22._degree >= 0:
                K = K @ Inverse(np.eye(self.ny) - D22 @ K, ILL_POSED)
            K = Gain(K)
        else:
            K = _through_feedthrough(dense(K), dense(self.D22))
            if is_sparse(self.A):
                K, *matrices = (scipy.sparse.csr_array(M) for M in (K, *matrices))
        A, B1, B2, C1, C2, D11, D12, D21, _ = matrices
        to_state, to_output = B2 @ K, D12 @ K
        loop = (A + to_state @ C2, B1 + to_state @ D21, C1 + to_output @ C2, D11 + to_output @ D21)
        closed = StateSpace(*loop, self.dt)
        # Only copies within the plant are of interest, to be named if they hide a mode.
        if len(set(self._origins)) < len(self._origins):
            closed._from([*self._origins, *closed._origins[len(self._origins) :]])
        return closed

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        sizes = f"nx={self.nx}, nw={self.nw}, nu={self.nu}, nz={self.nz}, ny={self.ny}"
        return f"Plant({name}{sizes}, {time_text(self.dt)})"


def _through_feedthrough(K: Any, D22: Any) -> Any:
    if largest_entry(D22) == 0:
        return K
    if abs(1 - np.linalg.eigvals(D22 @ K)).min() < 1e-12:
        raise ModelError(f"{ILL_POSED}. Change the controller's direct gain.")
    return K @ np.linalg.inv(np.eye(len(D22)) - D22 @ K)
