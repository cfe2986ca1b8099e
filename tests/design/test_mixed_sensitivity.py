import control
import numpy as np
import pytest

import bmilang as bl

S = 0.3 + 0.9j


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_loop_stacks_the_weighted_sensitivities(dt):
    rng = np.random.default_rng(0)
    G = control.ss(*(rng.standard_normal(s) for s in [(4, 4), (4, 3), (2, 4), (2, 3)]), dt)
    W1, W2, W3 = control.tf([1, 2], [1, 0.5], dt), np.diag([1, 2, 3]), bl.tf([1, 0], [1, 0.2], dt)
    K = rng.standard_normal((3, 2))
    plant = bl.mixed_sensitivity(G, W1, W2, W3)
    sensitivity = np.linalg.inv(np.eye(2) + G(S) @ K)
    rows = [W1(S) * sensitivity, W2 @ K @ sensitivity, S / (S + 0.2) * (np.eye(2) - sensitivity)]
    np.testing.assert_allclose(plant.close(K).to_control()(S), np.vstack(rows), atol=1e-10)
    assert (plant.nx, plant.dt) == (4 + 2 + 2, dt)
    only = bl.mixed_sensitivity(G, W3=W3).close(K)
    np.testing.assert_allclose(only.to_control()(S), rows[2], atol=1e-10)


def test_an_unstable_plant_is_stabilised_in_negative_feedback():
    G = control.tf(1, [1, -1])
    result = bl.synthesize(bl.mixed_sensitivity(G, bl.tf([0.5, 1], [1, 0.1]), 0.1), starts=2)
    assert control.feedback(G * result.controller.to_control()).poles().real.max() < 0


def test_mistakes_are_named():
    G = bl.tf([[[1], [2]]], [1, 1])
    with pytest.raises(bl.ModelError, match="needs a weight"):
        bl.mixed_sensitivity(G)
    with pytest.raises(bl.ModelError, match="W1 is not stable"):
        bl.mixed_sensitivity(G, bl.tf(1, [1, 0]))
    with pytest.raises(bl.ModelError, match=r"W2 has 3 inputs.*2 inputs of G"):
        bl.mixed_sensitivity(G, W2=np.eye(3))
