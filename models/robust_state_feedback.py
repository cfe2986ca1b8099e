"""State feedback for a mass on a spring, whose mass and stiffness may vary in any way in time.

The bounded real lemma with one P at every vertex bounds the gain over the whole polytope, which
the worst norm of the vertices alone does not.
"""

import itertools

import numpy as np

import bmilang as bl


def oscillator(mass, stiffness):
    A, force = [[0, 1], [-stiffness / mass, 0]], [[0], [1 / mass]]
    return bl.Plant(A, force, force, C1=[[1, 0], [0, 0]], C2=np.eye(2), D12=[[0], [0.5]])


vertices = [oscillator(*corner) for corner in itertools.product([0.8, 1.2], [0.5, 2.0])]

K = bl.Variable((1, 2), name="K", bounds=(-5, 5))
P = bl.Variable((2, 2), symmetric=True, name="P")
gamma = bl.Variable(name="gamma")


def lemma(A, B, C, D):
    # fmt: off
    return bl.bmat([[A.T @ P + P @ A, P @ B,  C.T],
                    ["*",             -gamma, D.T],
                    ["*",             "*",    -gamma * bl.eye(2)]])
    # fmt: on


problem = bl.Problem(
    bl.Minimize(gamma), [P >> 0, *(lemma(*plant.close(K)) << 0 for plant in vertices)]
)

if __name__ == "__main__":
    print(problem.solve(starts=3))
