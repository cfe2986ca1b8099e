"""The static gain with the fastest decay, by a Lyapunov inequality.

Program (11) of Thevenet, Noll and Apkarian, "Nonsmooth methods for large bilinear matrix
inequalities: applications to feedback control". The gain stabilises if alpha ends below zero.
"""

import bmilang as bl


def build(plant, theta=1e-6):
    K = bl.Variable((plant.nu, plant.ny), name="K")
    P = bl.Variable((plant.nx, plant.nx), symmetric=True, name="P")
    alpha = bl.Variable(name="alpha")

    A = plant.close(K).A
    decay = A.T @ P + P @ A - 2 * alpha * P << 0
    conditioning = [P >> theta * bl.eye(plant.nx), P << bl.eye(plant.nx)]
    return bl.Problem(bl.Minimize(alpha), [decay, *conditioning])


if __name__ == "__main__":
    result = build(bl.plants.mass_spring(2)).solve()
    print(result)
