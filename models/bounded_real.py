"""Static H∞ synthesis by the bounded real lemma.

Program (8) of Thevenet, Noll and Apkarian, "Nonsmooth methods for large bilinear matrix
inequalities: applications to feedback control".
"""

import bmilang as bl


def build(plant):
    K = bl.Variable((plant.nu, plant.ny), name="K")
    P = bl.Variable((plant.nx, plant.nx), symmetric=True, name="P")
    gamma = bl.Variable(name="gamma")

    A, B, C, D = plant.close(K)
    # fmt: off
    lemma = bl.bmat([[A.T @ P + P @ A, P @ B,                     C.T],
                     [B.T @ P,         -gamma * bl.eye(plant.nw), D.T],
                     [C,               D,                         -gamma * bl.eye(plant.nz)]])
    # fmt: on
    return bl.Problem(bl.Minimize(gamma), [lemma << 0, P >> 0])


if __name__ == "__main__":
    result = build(bl.load_plant("PSM")).solve()
    print(result)
