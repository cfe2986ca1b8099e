"""Learning the Hessian of a Lagrangian from local models, whose peaks and poles have no names."""

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.tangent.local_model import LocalModel

# Powell's damping keeps this share of the curvature along a step.
_DAMPING = 0.2
# Where a step finds less than this share of the curvature that was expected, other directions are
# likely to be flatter too, and all steps grow by up to that factor (Oren and Luenberger, 1974).
_FLAT, _GROWTH = 0.5, 1.5


def updated_root(root: Array, z: Vector, change: Vector) -> Array:
    """BFGS on the L of an inverse Hessian L L', after a step L z and a change in the gradient."""
    y = change @ root
    length, curvature = z @ z, z @ y
    if not (length > 0 and np.isfinite(curvature)):
        return root
    if curvature < _FLAT * length:
        growth = min(_GROWTH, (_FLAT * length / curvature) ** 0.5) if curvature > 0 else _GROWTH
        root, z, y, length = growth * root, z / growth, y * growth, length / growth**2
    if curvature < _DAMPING * length:
        blend = (1 - _DAMPING) * length / (length - curvature)
        y, curvature = blend * y + (1 - blend) * z, _DAMPING * length
    return root + np.outer(root @ z, z / np.sqrt(length * curvature) - y / curvature)


def gradient_change(old: LocalModel, weights: Vector, new: LocalModel, metric: Array) -> Vector:
    """How the weighted gradients of a model have changed.

    Peaks come and go, and have no names. Each continues as the one whose gradient is the nearest;
    within a block, as the nearest combination of trace one.
    """
    total = np.zeros(old.rows.shape[1])
    for cone, places in old.kinds.items():
        shares = (weights * old.diagonal)[places].sum(axis=1)
        if not (shares > 0).any():
            continue
        places, shares = places[shares > 0], shares[shares > 0]
        before = (weights[places][:, None] @ old.rows[places])[:, 0] / shares[:, None]
        changes = new.rows[new.diagonal] - before[:, None]
        if cone.size > 1 and cone in new.kinds:
            # The trace of a block does not depend on its basis, and so tells the blocks apart.
            blocks, diagonal = new.rows[new.kinds[cone]], old.diagonal[places[0]]
            traces = diagonal @ blocks - (diagonal @ old.rows[places])[:, None]
            blocks = blocks[((traces @ metric) ** 2).sum(axis=2).argmin(axis=1)]
            turns = (blocks - diagonal[:, None] * blocks[:, :1])[:, 1:]
            offsets = (blocks[:, 0] - before)[:, None]
            mix = -offsets @ metric @ np.linalg.pinv(turns @ metric, rcond=1e-6)
            changes = np.hstack([changes, offsets + np.clip(mix, -1.0, 1.0) @ turns])
        nearest = ((changes @ metric) ** 2).sum(axis=2).argmin(axis=1)
        total += shares @ changes[np.arange(len(shares)), nearest]
    return total
