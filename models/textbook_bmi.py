"""A BMI in three variables with three local minima; the global one is -0.9565.

The example of Goh, Safonov and Papavassilopoulos, "Global optimization for the biaffine matrix
inequality problem", which also comes with PENLAB (Fiala, Kočvara and Stingl).
"""

import numpy as np

import bmilang as bl

F0 = np.array([[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]])
Fx = np.array([[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]])
Fy = np.array([[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]])
Fxy = np.array([[0, 0, 2], [0, -5.5, 3], [2, 3, 0]])

x = bl.Variable(name="x", bounds=(-0.5, 2))
y = bl.Variable(name="y", bounds=(-3, 7))
t = bl.Variable(name="t")

problem = bl.Problem(bl.Minimize(t), [F0 + x * Fx + y * Fy + x * y * Fxy << t * bl.eye(3)])

if __name__ == "__main__":
    result = problem.solve()
    print(result)
