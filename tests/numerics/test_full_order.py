import csv
import time
from dataclasses import replace

import control
import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from bmilang.numerics.hinf.full_order import full_order_optimum
from bmilang.numerics.hinf.full_order_witness import HinfWitness
from bmilang.numerics.synthesis.any_order import AnyOrder
from bmilang.numerics.synthesis.h2_witness import H2Witness
from bmilang.numerics.systems.open_loop import OpenLoop
from tests.numerics.systems import compleib, plant_in_other_units


def random_plant(seed, n=3, nw=3, nu=2, nz=3, ny=2):
    rng = np.random.default_rng(seed)
    shapes = (n, n), (n, nw), (n, nu), (nz, n), (ny, n), (nz, nw), (nz, nu), (ny, nw)
    return [rng.normal(size=shape) for shape in shapes]


def optimum_by_lmi(plant, discrete):
    """Gahinet and Apkarian, A linear matrix inequality approach to H∞ control."""
    A, B1, B2, C1, C2, D11, D12, D21 = plant
    n, level = len(A), cp.Variable()
    R, S = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)

    def projected(X, A, B1, B2, C1, D11, D12):
        nz, nw = D11.shape
        F, E = np.vstack([A, C1]), np.eye(n + nz, n)
        flow = F @ X @ F.T - E @ X @ E.T if discrete else F @ X @ E.T + E @ X @ F.T
        N = scipy.linalg.null_space(np.vstack([B2, D12]).T)
        corner = N.T @ (flow - level * (np.eye(n + nz) - E @ E.T)) @ N
        side = N.T @ np.vstack([B1, D11])
        return cp.bmat([[corner, side], [side.T, -level * np.eye(nw)]]) << 0

    constraints = [
        projected(R, A, B1, B2, C1, D11, D12),
        projected(S, A.T, C1.T, C2.T, B1.T, D11.T, D21.T),
        cp.bmat([[R, np.eye(n)], [np.eye(n), S]]) >> 0,
    ]
    return cp.Problem(cp.Minimize(level), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", range(4))
def test_regular_plants_match_slicot(seed):
    A, B1, B2, C1, C2, D11, D12, D21 = plant = random_plant(seed, n=4)
    D = np.block([[D11, D12], [D21, np.zeros((2, 2))]])
    system = control.ss(A, np.hstack([B1, B2]), np.vstack([C1, C2]), D)
    assert full_order_optimum(*plant) == pytest.approx(control.hinfsyn(system, 2, 2)[2], rel=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("zeroed", [(), (6,), (7,), (5, 6, 7)])
@pytest.mark.parametrize("seed", range(2))
def test_regular_and_singular_plants_match_the_lmi(seed, zeroed, discrete):
    plant = [M * (i not in zeroed) for i, M in enumerate(random_plant(seed))]
    rescaled = plant_in_other_units(np.random.default_rng(seed), plant)
    value = full_order_optimum(*rescaled, discrete=discrete)
    assert value == pytest.approx(optimum_by_lmi(plant, discrete), rel=2e-3, abs=1e-4)


def test_discrete_pole_at_minus_one():
    plant = random_plant(0)
    plant[0] = np.diag([-1.0, 1.0, 0.0])
    value = full_order_optimum(*plant, discrete=True)
    assert value == pytest.approx(optimum_by_lmi(plant, True), rel=1e-4)


def test_unstabilisable():
    plant = random_plant(0)
    plant[0], plant[2][0] = np.diag([1.0, -1.0, -2.0]), 0.0
    assert full_order_optimum(*plant) == np.inf


def test_no_states_is_parrotts_bound():
    plant = random_plant(0, n=0, nw=2, nu=1, nz=2, ny=1)
    plant[5:] = np.array([[1.0, 2.0], [3.0, 9.0]]), np.array([[0.0], [1.0]]), np.array([[0.0, 1.0]])
    assert full_order_optimum(*plant) == pytest.approx(np.sqrt(10))


@pytest.mark.parametrize(("name", "printed"), [("AC8", 1.62), ("HE1", 0.073), ("REA2", 1.141)])
def test_close_to_the_values_of_apkarian_and_noll(shared, name, printed):
    assert full_order_optimum(*compleib(shared, name)) == pytest.approx(printed, rel=0.01)


def test_never_above_a_known_controller(shared):
    with open(shared / "compleib" / "reference.csv") as file:
        rows = [row for row in csv.DictReader(file) if int(row["nx"]) <= 21]
    for row in rows:
        value = full_order_optimum(*compleib(shared, row["plant"]))
        assert value <= float(row["best_known"]) * (1 + 1e-6), row["plant"]


def loop_of(plant, discrete=False):
    return OpenLoop.of(*(np.atleast_2d(M).astype(float) for M in plant), discrete=discrete)


def standard_plant(seed, n, channels):
    """A few poles are unstable; z ends with u, and w with the noise."""
    rng, one = np.random.default_rng(seed), np.eye(2 + channels)
    A = rng.normal(size=(n, n)) / n**0.5 - 0.6 * np.eye(n)
    B1, C1 = rng.normal(size=(n, 2)) @ one[:2], one[:, :2] @ rng.normal(size=(2, n))
    B2, C2 = rng.normal(size=(n, channels)), rng.normal(size=(channels, n))
    return [A, B1, B2, C1, C2, 0 * one, one[:, 2:], one[2:]]


def test_a_large_unstable_plant_keeps_its_bound():
    """Corrections of its witness grow from each column to the next, unless they are stabilised."""
    best = AnyOrder(loop_of(standard_plant(0, 110, 14)), False)
    assert 0.999 * (bound := best.bound()) < best.designs()[-1].value / 1.001 <= bound


@pytest.mark.parametrize("zero", [0.0, 1e-10, 1e-5, -1e-10, -1e-5])
def test_a_slow_zero_binds_unless_it_is_stable(zero):
    """z = w/(s + 1) + u (s - zero)/(s + 1), and y = w."""
    value = full_order_optimum(*loop_of([-1, 1, -1 - zero, 1, 0, 0, 1, 1]).matrices)
    assert value == pytest.approx(1 / (1 + zero) if zero >= 0 else 0.0, rel=1e-5, abs=1e-9)


def test_a_witness_of_one_plant_proves_nothing_of_another():
    plant = loop_of(random_plant(0))
    witness = AnyOrder(plant, False).witness()
    assert witness.check(plant) > 0
    assert witness.check(replace(plant, A=plant.A * (1 + 1e-9))) == 0
    assert witness.check(replace(plant, discrete=True)) == 0
    assert witness.check(loop_of(random_plant(0, n=4))) == 0
    assert HinfWitness(None, None).check(plant) == 0


def test_a_trajectory_that_does_not_die_out_in_the_past_is_no_witness():
    """At its stable zero s = -2, w reaches z and not y; yet u = -w/2 (s + 1)/(s + 2) cancels it."""
    plant = loop_of([-1, 1, 0, 0, 1, 0.5, 1, 1])
    unstable = replace(plant, C2=-3 * plant.C2)
    path = AnyOrder(unstable, False).witness().unseen
    assert HinfWitness(path, None).check(unstable) == pytest.approx(0.5)
    mirrored = path._replace(points=np.array([-2.0 + 0j]), V=np.array([[-1.0 + 0j], [1.0]]))
    assert HinfWitness(mirrored, None).check(plant) == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_h2_bound_matches_slicot_in_any_units(seed):
    A, B1, B2, C1, C2, D11, D12, D21 = plant = standard_plant(seed, 5, 2)
    D = np.block([[D11, D12], [D21, np.zeros((2, 2))]])
    system = control.ss(A, np.hstack([B1, B2]), np.vstack([C1, C2]), D)
    least = control.norm(system.lft(control.h2syn(system, 2, 2)), 2)
    rescaled = plant_in_other_units(np.random.default_rng(seed), plant)
    assert least * (1 - 1e-5) <= AnyOrder(loop_of(rescaled), True).bound() <= least


@pytest.mark.parametrize("discrete", [False, True])
def test_the_h2_bound_beside_a_zero_on_the_boundary(discrete):
    """z = (w + s u)/(s + 1), or (w + (z - 1) u)/z; y = w + noise, or the last w and noise."""
    A = 0.0 if discrete else -1.0
    plant = loop_of([A, [[1, 0]], -1, 1, 1, [[0, 0]], 1, [[0, 1]]], discrete)
    best = AnyOrder(plant, True)
    assert 0.999 * best.designs()[-1].value <= best.bound() <= best.designs()[-1].value


def test_a_storage_that_is_too_large_is_no_witness():
    plant = loop_of(standard_plant(0, 4, 1))
    witness = AnyOrder(plant, True).witness()
    larger = witness.control._replace(X=witness.control.X * 1.0001)
    assert H2Witness(larger, witness.filtering).check(plant) == 0
    assert replace(witness, damping=-1e-3).check(plant) == 0
    assert 0 < H2Witness(witness.control, None).check(plant) < witness.check(plant)


@pytest.mark.parametrize("is_h2", [False, True])
def test_what_a_deadline_cuts_short_is_not_remembered(is_h2):
    best, past = AnyOrder(loop_of(standard_plant(0, 6, 1)), is_h2), time.time() - 10
    assert (best.bound(past), best.designs(past), best.is_final) == (0.0, [], False)
    assert 0 < best.bound() <= best.designs()[-1].value
