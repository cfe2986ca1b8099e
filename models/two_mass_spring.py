"""Two carts and a spring whose stiffness lies anywhere in [0.5, 2].

The benchmark of Wie and Bernstein, "Benchmark problems for robust control design": the force acts
on one cart, and the position of the other is measured. The weights are our own.
"""

import bmilang as bl

k = bl.Uncertain(0.5, 2, nominal=1, name="k")

plant = bl.Plant(
    A=[[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]],
    B1=[[0, 0], [0, 0], [0, 0], [1, 0]],
    B2=[[0], [0], [1], [0]],
    C1=[[0, 1, 0, 0], [0, 0, 0, 0]],
    C2=[[0, 1, 0, 0]],
    D12=[[0], [0.1]],
    D21=[[0, 0.1]],
    name="two masses",
)

K = bl.controllers.fixed_order(1, 1, order=3)
problem = bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(K))))

if __name__ == "__main__":
    print(problem.solve())
    print(bl.robust_margin(plant.close(K)))
