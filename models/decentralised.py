"""Decentralised H∞ control: each input sees one measurement, through a bounded gain.

Example 6 of Apkarian and Noll, "Nonsmooth H∞ synthesis".
"""

import numpy as np

import bmilang as bl


def build(plant, limit=10.0):
    diagonal = np.eye(plant.nu, plant.ny)
    K = bl.Variable((plant.nu, plant.ny), name="K", pattern=diagonal, bounds=(-limit, limit))
    return bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(K))))


if __name__ == "__main__":
    result = build(bl.load_plant("DIS3")).solve()
    print(result)
