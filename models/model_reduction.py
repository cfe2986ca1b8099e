"""The second-order model that is closest to one of order six, in the H∞ norm.

Example 4 of Apkarian and Noll, "Nonsmooth H∞ synthesis".
"""

import bmilang as bl

G = bl.zpk([-2, -6], [-0.5, -1, -3, -4, -0.4 + 2j, -0.4 - 2j], 2)

reduced = bl.controllers.fixed_order(G.noutputs, G.ninputs, order=2)
problem = bl.Problem(bl.Minimize(bl.hinf_norm(G - reduced)))

if __name__ == "__main__":
    print(problem.solve())
