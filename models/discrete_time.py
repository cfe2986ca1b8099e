"""A first-order digital controller for a sampled double integrator, with its poles in a disc."""

import bmilang as bl

dt = 0.1
A, B = [[1, dt], [0, 1]], [[dt**2 / 2], [dt]]

# w is a load and sensor noise; z is the position and the weighted control.
plant = bl.Plant(
    A,
    B1=[[dt**2 / 2, 0], [dt, 0]],
    B2=B,
    C1=[[1, 0], [0, 0]],
    C2=[[1, 0]],
    D12=[[0], [0.1]],
    D21=[[0, 0.1]],
    dt=dt,
)
radius = 0.8

K = bl.controllers.fixed_order(plant.nu, plant.ny, order=1, dt=dt)
T = plant.close(K)
problem = bl.Problem(bl.Minimize(bl.hinf_norm(T)), [bl.spectral_radius(T) <= radius])

if __name__ == "__main__":
    print(problem.solve())
