"""A PID for the speed of a DC motor whose inertia, resistance and torque constant are uncertain."""

import bmilang as bl

s = bl.tf("s")
J = bl.Uncertain(0.01, 0.03, name="J")
R = bl.Uncertain(1.2, 2.8, name="R")
Km = bl.Uncertain(0.012, 0.019, name="Km")
inductance, friction, back_emf = 0.5, 0.2, 0.015

motor = bl.feedback(Km / (inductance * s + R) / (J * s + friction), back_emf)
plant = bl.mixed_sensitivity(motor, W1=bl.makeweight(100, 2.0, 0.5), W2=0.002)

K = bl.controllers.pid(1, 1, tau=0.02)
problem = bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(K))))

if __name__ == "__main__":
    print(bl.synthesize(plant, controller=K))
