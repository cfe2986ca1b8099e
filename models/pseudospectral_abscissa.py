"""The static gain with the fastest decay under every perturbation of A of norm up to epsilon.

Lemma 2.3 of Thevenet, Noll and Apkarian, "Nonsmooth methods for large bilinear matrix
inequalities: applications to feedback control", without its slack variable mu. The inequality is
homogeneous in P and lambda, so lambda is set to epsilon.
"""

import bmilang as bl


def build(plant, epsilon=0.01):
    K = bl.Variable((plant.nu, plant.ny), name="K")
    P = bl.Variable((plant.nx, plant.nx), symmetric=True, name="P")
    t = bl.Variable(name="t")

    A = plant.close(K).A
    lambda_I = epsilon * bl.eye(plant.nx)
    # fmt: off
    lemma = bl.bmat([[2 * t * P - A.T @ P - P @ A - lambda_I, -epsilon * P],
                     [-epsilon * P,                           lambda_I]])
    # fmt: on
    return bl.Problem(bl.Minimize(t), [lemma >> 0, P >> 0])


if __name__ == "__main__":
    result = build(bl.plants.mass_spring(2)).solve()
    print(result)
