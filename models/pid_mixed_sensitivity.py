"""A PID controller with a tunable filter, by shaping the sensitivity S, K S and T.

The controller is that of example 7 in Apkarian and Noll, "Nonsmooth H∞ synthesis". A value below 1
means that each of the three stays under the inverse of its weight.
"""

import bmilang as bl

G = bl.zpk([], [-1, -1, -5], 5)
W1 = bl.tf([0.5, 0.5], [1, 0.005])  # a bandwidth of 0.5 rad/s, and a peak of 2 at most
W2 = 0.05  # a control gain of 20 at most
W3 = bl.tf([1, 2], [0.01, 4])  # roll-off from 4 rad/s

plant = bl.mixed_sensitivity(G, W1, W2, W3)
K = bl.controllers.pid(1, 1)
problem = bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(K))))

if __name__ == "__main__":
    print(problem.solve())
