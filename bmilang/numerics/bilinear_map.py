"""The map s = (z - 1)/(z + 1), which keeps H∞ norms and sends the angle θ to tan(θ/2)."""

from __future__ import annotations

import numpy as np

from bmilang.numerics.arrays import Array


def to_continuous(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """Map a discrete system with no pole at -1; Lyapunov matrices are the same for both."""
    identity = np.eye(len(A))
    inverse = np.linalg.inv(A + identity)
    root = np.sqrt(2.0)
    return inverse @ (A - identity), root * inverse @ B, root * C @ inverse, D - C @ inverse @ B


def continuous_poles(poles: Array) -> Array:
    return (poles - 1) / (poles + 1)


def angles(frequencies: Array) -> Array:
    return 2 * np.arctan(frequencies)
