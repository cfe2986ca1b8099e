"""Closing the loop of a plant's nine matrices by a static gain."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from bmilang.errors import ModelError
from bmilang.language.diagrams.matrices import diagonal
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.language.expressions.nodes import Constant, Gain, Inverse
from bmilang.numerics.arrays import dense, is_sparse, largest_entry

ILL_POSED = "The loop is ill-posed: I - D22 K is singular, so u = K y has no solution"
NAMES = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22")


@np.errstate(all="ignore")
def closed_by_gain(matrices: Sequence[Any], K: Any) -> tuple[Any, Any, Any, Any]:
    """A, B, C, D from w to z under u = K y, for matrices in the order of `NAMES`."""
    if holds_expression([K, *matrices]):
        matrices = [
            M if isinstance(M, Expression) else Constant(M, name)
            for M, name in zip(matrices, NAMES, strict=True)
        ]
        K, D22 = as_expression(K), matrices[-1]
        if D22._degree >= 0:
            K = K @ Inverse(np.eye(D22.shape[0]) - D22 @ K, ILL_POSED)
        K = Gain(K)
    else:
        K = _through_feedthrough(dense(K), dense(matrices[-1]))
        if is_sparse(matrices[0]):
            K, *matrices = (scipy.sparse.csr_array(M) for M in (K, *matrices))
    A, B1, B2, C1, C2, D11, D12, D21, _ = matrices
    to_state, to_output = B2 @ K, D12 @ K
    return A + to_state @ C2, B1 + to_state @ D21, C1 + to_output @ C2, D11 + to_output @ D21


def _through_feedthrough(K: Any, D22: Any) -> Any:
    if largest_entry(D22) == 0:
        return K
    if abs(1 - np.linalg.eigvals(D22 @ K)).min() < 1e-12:
        raise ModelError(f"{ILL_POSED}. Change the controller's direct gain.")
    return K @ np.linalg.inv(np.eye(len(D22)) - D22 @ K)


def augmented(matrices: Sequence[Any], order: int) -> list[Any]:
    """The nine matrices of the plant for which [[DK, CK], [BK, AK]] is a static gain."""
    none, one, no_port = np.zeros((order, order)), np.eye(order), np.zeros((0, 0))
    below, beside = np.zeros((order, 0)), np.zeros((0, order))
    corners = (none, below, one, beside, one, no_port, beside, below, none)
    return list(map(diagonal, matrices, corners))
