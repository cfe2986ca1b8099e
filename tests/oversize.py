"""Input beyond the limits. The tests see that it is refused, and a benchmark how soon."""

from functools import reduce

import numpy as np

import bmilang as bl


def nested(step, first, times):
    for _ in range(times):
        first = step(first)
    return first


def norm():
    plant = bl.Plant(A=1, B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]])
    return bl.hinf_norm(plant.close(bl.Variable(bounds=(-9, -2), value=-3.0)))


def lag():
    return bl.tf(1, [1, 1])


def global_gains(nu, ny):
    plant = bl.Plant(-np.eye(6), np.eye(6), np.eye(6, nu), np.eye(6), np.eye(ny, 6))
    gains = bl.controllers.fixed_order(nu, ny, bounds=(-1, 1))
    return bl.synthesize(plant, controller=gains, method="global")


def global_power(degree):
    return bl.Problem(bl.Minimize(bl.Variable(bounds=(-1, 1)) ** degree)).solve("global")


OVERSIZE = {
    "s**100000": lambda: bl.tf("s") ** 100_000,
    "G * G, 30 times": lambda: reduce(lambda G, _: G * G, range(30), bl.tf(1, [1, 1])),
    "z**-100000": lambda: bl.tf("z", dt=1) ** -100_000,
    "s squared 20 times": lambda: nested(lambda p: p * p, bl.tf("s"), 20),
    "G**100000": lambda: lag() ** 100_000,
    "G**10**400": lambda: lag() ** 10**400,
    "tf of degree 5,000": lambda: bl.tf(1, np.ones(5001)),
    "improper tf of degree 5,000": lambda: bl.tf(np.ones(5001), 1),
    "tf matrix of degree 5,000": lambda: bl.tf([[[1], [2]]], np.ones(5001)),
    "a million taps": lambda: bl.tf(np.ones(10**6), np.eye(1, 10**6)[0], dt=1),
    "zpk of degree 5,000": lambda: bl.zpk([], -np.ones(5000), 1),
    "makeweight of order 10,000": lambda: bl.makeweight(100, 1, 0.5, order=10_000),
    "unmodelled of order 10,000": lambda: bl.unmodelled(0.5, order=10_000),
    "order=range(10**9)": lambda: bl.synthesize(bl.plants.mass_spring(1), order=range(10**9)),
    "2,000 nested measures": lambda: nested(lambda m: 0.9 * m + 1, norm(), 2000),
    "a measure doubled 50 times": lambda: nested(lambda m: m + m, norm(), 50),
    "x**100000 under global": lambda: global_power(100_000),
    "30 gains under global": lambda: global_gains(5, 6),
    "a variable of 10**14 entries": lambda: bl.Variable((10**7, 10**7)),
    "an identity of size 10**14": lambda: bl.eye(10**14),
    "a local controller of order 10**7": lambda: bl.controllers.decentralised([(1, 1)], 10**7),
}
