"""Several performance channels: the worst of the weighted norms from w to each output.

Example 9 of Apkarian and Noll, "Nonsmooth H∞ synthesis".
"""

import bmilang as bl


def build(plant, weights=None):
    K = bl.Variable((plant.nu, plant.ny), name="K")
    T = plant.close(K)
    weights = [1.0] * plant.nz if weights is None else weights
    norms = [weight * bl.hinf_norm(T[i, :]) for i, weight in enumerate(weights)]
    return bl.Problem(bl.Minimize(bl.maximum(norms)))


if __name__ == "__main__":
    print(build(bl.plants.mass_spring(2), weights=[1.0, 0.5]).solve())
