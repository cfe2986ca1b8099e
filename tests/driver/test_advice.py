"""A message suggests only what can help."""

import numpy as np
import pytest

import bmilang as bl

s = bl.tf("s")


@pytest.mark.parametrize(
    "W", [1 / s, (s + 1) / s**2, 1 / (s**2 + 4), 1 / (bl.tf("z", dt=0.1) - 1), 1e-6 / s]
)
def test_a_weight_on_the_boundary_is_to_be_shifted(W):
    G = bl.c2d(1 / (s + 1), W.dt) if W.dt else 1 / (s + 1)
    for rows in ([[W, -G], [W, -G]], [[W, -W * G], [1, -G]]):
        message = bl.synthesize(bl.Plant.from_system(bl.bmat(rows), 1, 1)).message
        assert "weight" in message and "actuator" not in message and "sensor" not in message


def test_a_mode_of_the_plant_needs_an_actuator():
    plant = bl.Plant(np.diag([1.0, -1]), [[1], [1]], [[0], [1]], [[1, 1]], [[1, 1]])
    assert "add an actuator" in bl.synthesize(plant).message


def test_only_a_free_controller_below_the_full_order_is_told_to_grow():
    plant = bl.mixed_sensitivity(1 / (s - 1) ** 3, 1)
    lag = bl.Variable(name="k") / (s + 1)
    pi = bl.controllers.pid(1, 1, pattern={"KD": 0})
    bounded = bl.controllers.fixed_order(1, 1, 1, bounds=(-1, 1))
    for objective in ("hinf", "stabilize"):
        assert "Raise the order" in bl.synthesize(plant, 0, objective, starts=1).message
        for K in (lag, pi, bounded):
            message = bl.synthesize(plant, 0, objective, controller=K, starts=1).message
            assert "structure" in message and "order" not in message
    stopped = bl.synthesize(plant, 3, "stabilize", method="descent", max_iterations=1, starts=1)
    assert "as many states as the plant" in stopped.message


@pytest.mark.parametrize("limit", [1e3, 1e7, 1e12])
def test_a_bounded_gain_does_not_run_away(limit):
    def message(K, *constraints):
        norm = bl.hinf_norm(bl.Plant(1, 1, 1, 1, 1).close(K))
        return bl.Problem(bl.Minimize(norm), constraints).solve(starts=1).message

    k, free = bl.Variable(), bl.Variable()
    assert "running away" in message(free, free <= limit)
    assert "running away" not in message(bl.Variable(bounds=(-limit, limit)))
    assert "running away" not in message(k, k >= -limit)
