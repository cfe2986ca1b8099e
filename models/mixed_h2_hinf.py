"""State feedback with the least H2 cost, under a hard bound on an H∞ norm.

The problem of section 8.4 in Apkarian and Noll, "Controller design via nonsmooth multidirectional
search", on two masses joined by a spring.
"""

import numpy as np

import bmilang as bl

A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1, -1, 0, 0]])
push_first, push_second = np.eye(4)[:, [2]], np.eye(4)[:, [3]]
states, control = np.eye(5, 4), np.eye(5)[:, [4]]

# Noise on the first mass is charged to states and control; a load on the second must not move it.
noise = bl.Plant(A, push_first, push_first, C1=states, C2=np.eye(4), D12=control)
load = bl.Plant(A, push_second, push_first, C1=[[0, 1, 0, 0]], C2=np.eye(4))
gamma = 1.5

K = bl.Variable((1, 4), name="K")
problem = bl.Problem(
    bl.Minimize(bl.h2_norm(noise.close(K))), [bl.hinf_norm(load.close(K)) <= gamma]
)

if __name__ == "__main__":
    print(problem.solve())
