"""The map s = (z - 1)/(z + 1), which keeps H∞ norms and sends the angle θ to tan(θ/2)."""

import numpy as np

from bmilang.numerics.arrays import Array


def to_continuous(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """Map a discrete system with no pole at -1; Lyapunov matrices are the same for both."""
    F, ports = cayley(A - np.eye(len(A)))
    return F, ports @ B, C @ ports, D - C @ ports @ B / np.sqrt(2.0)


def to_discrete(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The inverse of `to_continuous`, for a system with no pole at 1."""
    inverse = np.linalg.inv(np.eye(len(A)) - A)
    ports = np.sqrt(2.0) * inverse
    return np.eye(len(A)) + 2 * inverse @ A, ports @ B, C @ ports, D + C @ inverse @ B


def cayley(change: Array) -> tuple[Array, Array]:
    """For A = I + change: (A + I)⁻¹(A - I), and the factor √2 (A + I)⁻¹ for its B and its C."""
    inverse = np.linalg.inv(change + 2 * np.eye(len(change)))
    return inverse @ change, np.sqrt(2.0) * inverse


def continuous_poles(poles: Array) -> Array:
    return (poles - 1) / (poles + 1)


def angles(frequencies: Array) -> Array:
    return 2 * np.arctan(frequencies)
