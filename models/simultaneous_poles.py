"""One first-order controller that stabilises three plants, by the closed-loop poles.

Program (22) of Apkarian and Noll, "Controller design via nonsmooth multidirectional search", as a
feasibility problem. In strong stabilisation the controller must be stable too. No static gain
stabilises this family.
"""

import bmilang as bl

FAMILY = [([1], [1, 0, -1]), ([2], [1, -0.5, 1]), ([-0.1, 1], [1, 0, 0])]


def stabilisation(strong):
    K = bl.controllers.transfer_function(zeros=1, poles=1)
    systems = [bl.feedback(bl.tf(num, den), K) for num, den in FAMILY]
    if strong:
        systems.append(K)
    return bl.Problem(None, [bl.strict(bl.spectral_abscissa(T) <= 0) for T in systems])


problem = stabilisation(strong=True)

if __name__ == "__main__":
    print(problem.solve())
