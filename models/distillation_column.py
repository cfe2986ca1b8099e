"""Robust performance of a distillation column with uncertain actuators, by fixed-order μ synthesis.

The plant and the weights are from Skogestad and Postlethwaite, "Multivariable Feedback Control".
"""

import numpy as np

import bmilang as bl

s = bl.tf("s")
G = np.array([[87.8, -86.4], [108.2, -109.6]]) / (75 * s + 1)
on_inputs, on_errors = (s + 0.2) / (0.5 * s + 1), (s / 2 + 0.05) / (s + 1e-5)

actuators = np.eye(2) + bl.append(bl.unmodelled(on_inputs), bl.unmodelled(on_inputs))
plant = bl.mixed_sensitivity(G * actuators, W1=on_errors)

K = bl.controllers.fixed_order(2, 2, order=8)
problem = bl.Problem(bl.Minimize(bl.mu(plant.close(K))))

if __name__ == "__main__":
    print(problem.solve())
