"""One first-order controller that stabilises three plants, by Hermite matrices.

The quadratic matrix inequalities of section 8.3 in Apkarian and Noll, "Controller design via
nonsmooth multidirectional search", for the family of simultaneous_poles.py. In strong
stabilisation the controller's denominator joins the characteristic polynomials.
"""

import sympy

import bmilang as bl

FAMILY = [([1], [1, 0, -1]), ([2], [1, -0.5, 1]), ([-0.1, 1], [1, 0, 0])]


def stabilisation(strong):
    s, x1, x2, x3 = sympy.symbols("s x1 x2 x3")
    NK, DK = sympy.Poly(x1 * s + x2, s), sympy.Poly(s + x3, s)
    polynomials = [sympy.Poly(num, s) * NK + sympy.Poly(den, s) * DK for num, den in FAMILY]
    if strong:
        polynomials.append(DK)
    # The third plant needs positive coefficients; a box among them avoids infeasible local minima.
    variables = {x: bl.Variable(name=x.name, bounds=(1, 100)) for x in (x1, x2, x3)}
    matrices = bl.from_sympy([bl.hermite_matrix(p.all_coeffs()) for p in polynomials], variables)
    return bl.Problem(None, [bl.strict(H >> 0) for H in matrices])


problem = stabilisation(strong=True)

if __name__ == "__main__":
    print(problem.solve())
