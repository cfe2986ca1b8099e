"""Uncertainty, judged by samples of SLICOT's norm and by closed forms."""

import itertools
import pickle

import control
import numpy as np
import pytest
import slycot
from hypothesis import given, settings
from hypothesis import strategies as st

import bmilang as bl
from bmilang.driver.robust.ranges import Ranges
from bmilang.numerics.boxes.ceilings import ceiling
from bmilang.numerics.boxes.loop_family import Centres
from tests.judges import random_plant, true_norm

s = bl.tf("s")
SEEDS = st.integers(0, 10**6)


def test_a_narrow_instability_is_found():
    delta = bl.Uncertain(0, 1)
    G = 1 / (s**3 + (1 + delta) * s**2 + (1 + delta) * s + 0.863101 + 2.74 * delta)
    worst, margin = bl.worst_case(bl.hinf_norm(G)), bl.robust_margin(G)
    assert worst.value == np.inf and worst.at[delta] == pytest.approx(0.37, abs=1.001e-3)
    assert margin <= margin.value == pytest.approx((0.5 - 0.371) / 0.5) and margin > 0.257


def uncertain_loop(seed, dt, count, is_affine=False):
    plant = random_plant(seed, nx=4, nu=count, ny=count, dt=dt, direct=0.3 * (not is_affine))
    parameters = [bl.Uncertain(-0.06, 0.08) for _ in range(count)]

    def entries(first, *others):
        return [first if is_affine else first / (1 + 5 * first) - 9 * first * first, *others]

    T = plant.close(bl.diag(bl.hstack(entries(*parameters))))
    return T, parameters, plant, lambda values: np.diag(entries(*values))


def points(rng, low, high):
    corners = list(itertools.product(*zip(low, high, strict=True)))
    return np.vstack([corners, rng.uniform(low, high, (20, len(low)))])


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([0, 1]), st.integers(1, 3))
def test_the_bound_is_above_every_sample_and_close_to_the_value(seed, dt, count):
    T, parameters, plant, gain = uncertain_loop(seed, dt, count)
    worst = bl.worst_case(bl.hinf_norm(T))
    samples = points(np.random.default_rng(seed), [-0.06] * count, [0.08] * count)
    assert max(true_norm(plant, gain(x)) for x in samples) <= worst.bound <= 1.01 * worst.value
    assert true_norm(plant, gain([worst.at[k] for k in parameters])) == pytest.approx(worst.value)


@given(SEEDS, st.sampled_from([0, 1]), st.sampled_from([0.05, 0.4, 1.5]))
@np.errstate(all="ignore")
def test_no_ceiling_is_below_a_loop_of_its_box(seed, dt, step):
    """Whatever the search has found, and however coarse the sweep."""
    T, _, plant, gain = uncertain_loop(seed, dt, 2)
    own, rng = Ranges(bl.hinf_norm(T)), np.random.default_rng(seed)
    bounder, radii = own._ceiling(own.measure), 0.07 * 10 ** rng.uniform(-3, 0, (1, 2))
    centres = Centres(bounder.family, np.zeros((1, 2)), radii)
    bound = ceiling(centres, bounder.grid, np.full(1, dt), step).bounds[0]
    assert all(
        true_norm(plant, gain(x)) <= bound for x in points(rng, 0.01 - radii[0], 0.01 + radii[0])
    )


@pytest.mark.parametrize("dt", [0, 1])
def test_other_measures(dt):
    T, _, plant, gain = uncertain_loop(3, dt, 2, is_affine=True)
    poles = bl.spectral_radius if dt else bl.spectral_abscissa
    for measure in (bl.h2_norm, poles, lambda T: bl.maximum(bl.hinf_norm(T) ** 2 + poles(T), 1)):
        worst = bl.worst_case(measure(T))
        samples = points(np.random.default_rng(0), [-0.06] * 2, [0.08] * 2)
        best = max(measure(plant.close(gain(x))).value for x in samples)
        assert best - 1e-9 <= worst.value <= worst.bound <= worst.value + 0.01 * abs(worst.value)


def test_formulas():
    a, b = bl.Uncertain(1, 3, name="a"), bl.Uncertain(-1, 1, name="a")
    worst = bl.worst_case(bl.bmat([[a * (4 - a), b], [b, 4 / a]]) << 5 * np.eye(2))
    grid = np.linspace(1, 3, 2001)
    tops = np.linalg.eigvalsh([[[x * (4 - x), 1], [1, 4 / x]] for x in grid])[:, -1] - 5
    assert worst.value == pytest.approx(tops.max(), rel=1e-5) and worst.bound >= tops.max()
    assert list(worst.at) == ["a", "a#2"] and abs(pickle.loads(pickle.dumps(worst)).at[b]) == 1
    searched = bl.worst_case(bl.sqrt(a) - a / 3)
    assert (searched.value, searched.check) == (pytest.approx(0.75), "sampled")


@given(SEEDS)
def test_a_convex_function_of_rational_terms(seed):
    rng, a = np.random.default_rng(seed), bl.Uncertain(0, 1)
    M, grid = rng.normal(size=(3, 4)), np.linspace(0, 1, 500)
    r = M @ bl.hstack([1, 4 * a, -4 * a**2, 1 / (1 + a)])
    worst = bl.worst_case(bl.norm(r) + bl.abs(r[0]) + 2 - a)
    r = M @ [grid**0, 4 * grid, -4 * grid**2, 1 / (1 + grid)]
    best = (np.linalg.norm(r, axis=0) + abs(r[0]) + 2 - grid).max()
    assert best <= worst.bound <= 1.01 * worst.value <= 1.011 * best


def test_many_parameters_are_searched_and_say_so():
    parameters = [bl.Uncertain(1, 2) for _ in range(10)]
    worst = bl.worst_case(bl.hinf_norm(sum(1 / (s + k) for k in parameters)))
    assert (worst.value, worst.bound, worst.check) == (pytest.approx(10), np.inf, "sampled")


def test_margins():
    gain = bl.Uncertain(0.5, 3, nominal=2)
    for G in (1 / (s + 1) ** 3, bl.c2d(1 / (s + 1) ** 3, 0.1)):
        margin = bl.robust_margin(bl.feedback(gain * G))
        assert margin == pytest.approx(min(2, control.margin(G.to_control())[0] - 2), rel=2e-3)
    assert bl.robust_margin(1 / (s - gain)) == 0
    assert bl.robust_margin(bl.feedback((1 + bl.unmodelled(0.25)) / s)) == pytest.approx(
        4, rel=1e-3
    )


def test_an_affine_inequality_is_solved_on_its_vertices():
    a, P = bl.Uncertain(1, 4), bl.Variable((2, 2), symmetric=True)

    def least(values):
        limits = [bl.he(P @ bl.bmat([[0, 1], [-k, -2]])) << -np.eye(2) for k in values]
        return bl.Problem(bl.Minimize(bl.trace(P)), limits).solve()

    result = least([a])
    assert (result.status, result.check) == ("optimal", "proof")
    assert result.value == pytest.approx(least([1, 4]).value) and len(result.scenarios) == 2


@pytest.mark.parametrize("damping", [1e-3, 1e-6, 1e-9, 1e-12])
def test_stability_is_proved_only_by_a_negative_bound(damping):
    a = bl.Uncertain(-1, 1)
    worst = bl.worst_case(
        bl.spectral_abscissa(bl.bmat([[0, 1], [-1, -2 * ((a - 0.37) ** 2 + damping)]]))
    )
    assert worst.value <= -0.999 * damping <= 0.999 * worst.bound
    assert (worst.check == "proof") == (worst.bound < 0) and (damping < 1e-6 or worst.bound < 0)


def test_a_constraint_holds_between_its_vertices():
    a, x, y = bl.Uncertain(0, 1), bl.Variable(), bl.Variable()
    result = bl.Problem(
        bl.Minimize(x), [a**3 - a + y * a <= x, y * (1 + a) == 1 + a + 0 * x]
    ).solve()
    assert result.value == pytest.approx(1, abs=1e-4)
    # Chebyshev: the best line misses a² by 1/8.
    result = bl.Problem(bl.Minimize(bl.abs(a**2 - x * a - y))).solve()
    assert (result.value, result.check) == (pytest.approx(1 / 8, rel=1e-4), "proof")
    result = bl.Problem(bl.Maximize(x), [x <= (a - 0.3) ** 2 + 1]).solve()
    assert (result.status, result.check) == ("optimal", "proof") and 1 - 1e-4 < result.value <= 1
    assert bl.Problem(None, [x >= 0.2, x <= 4 * (a - 0.5) ** 2]).solve().status == "infeasible"


def test_a_large_row_does_not_hide_what_a_small_one_misses_by():
    a, x = bl.Uncertain(0, 1), bl.Variable()
    sides = bl.hstack([1e-6 * (a * (0.6 - a) - x), 1e6 * (a * x - 5)])
    for limit in (sides <= 0, bl.diag(sides) << 0):
        result = bl.Problem(bl.Minimize(x), [limit]).solve()
        assert result.check == "proof" and 0.09 <= result.value <= 0.09001
        assert result.worst_case.value <= result.worst_case.bound <= 0


def resonant(w):
    return bl.Plant([[0, 1], [-w, -0.1]], [0, 1], [0, 1], [[1, 0], [0, 0]], [0, 1], None, [0, 1])


def test_a_design_whose_worst_case_is_inside(tmp_path):
    a = bl.Uncertain(0, 3, name="a")
    plant = resonant(0.3 + (a - 1) ** 2)
    result = bl.synthesize(plant, starts=2)
    norms = [
        true_norm(resonant(0.3 + (x - 1) ** 2), result.controller.D) for x in np.linspace(0, 3, 61)
    ]
    assert result.value == pytest.approx(max(norms), rel=1e-4) and result.check == "proof"
    assert result.value <= 1.003 * bl.synthesize(resonant(0.3), starts=2).value
    assert result.worst_case.at[a] == pytest.approx(1, abs=0.01) and "proved" in str(result)
    assert result[bl.hinf_norm(plant.close(result.controller))] == pytest.approx(result.value)

    result.save(tmp_path / "result.json")
    loaded = bl.load_result(tmp_path / "result.json")
    assert (loaded.scenarios, loaded.worst_case) == (result.scenarios, result.worst_case)
    assert bl.check(plant, loaded).hinf == pytest.approx(result.value)
    labels = [line.get_label() for line in bl.plot.singular_values(plant, result).lines]
    assert {"worst case", "20 samples"} <= set(labels)
    bl.write_report(tmp_path / "report.html", result, plant=plant)


def test_a_bound_on_a_norm_holds_on_the_whole_range():
    K, a = bl.Variable((1, 1)), bl.Uncertain(0, 3)
    limit = bl.hinf_norm(resonant(0.3 + (a - 1) ** 2).close(K)) <= 5
    result = bl.Problem(bl.Maximize(K[0, 0]), [limit]).solve(starts=1)
    assert result.check == "proof" and 4.98 < true_norm(resonant(0.3), result[K]) <= 5


@pytest.mark.parametrize("objective", ["hinf", "stabilize", "abscissa"])
def test_a_gain_of_unknown_sign_cannot_be_stabilised(objective):
    plant = bl.Plant(1, 1, bl.Uncertain(-1, 2), 1, 1)
    assert not bl.synthesize(plant, objective=objective, starts=2).feasible


def test_mu_is_that_of_slicot():
    G, W = bl.tf([[[1], [2]], [[-1], [3]]], [1, 1, 2]), 0.3 * (s + 1) / (s + 3)
    T = bl.feedback(
        np.eye(2), 0.2 * G * (np.eye(2) + bl.append(bl.unmodelled(W), bl.unmodelled(W)))
    )
    values = []
    for point in 1j * np.geomspace(0.1, 10, 150):
        L = 0.2 * G(point)
        S = np.linalg.inv(np.eye(2) + L)
        M = np.block([[-W(point) * S @ L, W(point) * S], [-S @ L, S]])
        values.append(slycot.ab13md(M, np.array([1, 1, 2]), np.array([2, 2, 2]))[0])
    worst = bl.worst_case(bl.mu(T))
    assert 0.99 * max(values) <= worst.value <= worst.bound <= 1.02 * max(values)
    assert worst.bound >= max(values) * (1 - 1e-6)


def test_the_worst_gain_under_a_block_is_attained_by_a_system():
    plant = bl.mixed_sensitivity(
        1 / (s + 1) * (1 + bl.unmodelled(0.4 * s / (s + 3), order=2)), 1 / (s + 0.5), 0.2
    )
    result = bl.synthesize(plant, 1, max_iterations=10)
    K, w = result.controller, 1j * np.geomspace(1e-3, 1e3, 3000)
    L = K(w) / (w + 1)
    exact = np.hypot(abs(1 / (w + 0.5)), 0.2 * abs(K(w))) / (
        abs(1 + L) - abs(L * 0.4 * w / (w + 3))
    )
    assert exact.max() <= result.value <= 1.05 * exact.max()
    assert result.worst_case.value == pytest.approx(exact.max(), rel=1e-3)
    assert bl.check(plant, result).hinf == pytest.approx(exact.max(), rel=5e-3)
    assert len(bl.plot.step_response(plant, K).lines) > 20


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: bl.Uncertain(2, 1), "low <= high"),
        (lambda: bl.Uncertain(0, 1, 3), "nominal"),
        (lambda: bl.Uncertain(0, np.inf), "finite"),
        (lambda: bl.worst_case(bl.Variable(name="x") * bl.Uncertain(0, 1)), "x has no value"),
        (lambda: bl.worst_case(1 / (s + 1)), "needs a measure"),
        (lambda: bl.worst_case(bl.h2_norm(bl.unmodelled() / (s + 1))), "no bound"),
        (lambda: bl.worst_case(bl.hinf_norm(bl.c2d(bl.unmodelled(), 0.1))), "block afterwards"),
        (lambda: bl.robust_margin(1 / (s + 1)), "no uncertain"),
        (lambda: bl.Problem(None, [bl.Variable() <= bl.unmodelled().A]).solve(), "in a formula"),
        (lambda: bl.Problem(None, [bl.Variable() <= 1 / bl.Uncertain(0, 1)]).solve(), "by zero"),
        (lambda: bl.Problem(None, [bl.Variable() <= bl.Uncertain(0, 1)]).canonical(), "uncertain"),
        (lambda: bl.compare(resonant(bl.Uncertain(1, 2))), "uncertain"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(bl.BmilangError, match=cause):
        mistake()


def test_scenarios_that_leave_the_cost_unbounded_are_not_believed():
    a, x, y = bl.Uncertain(-1, 1), bl.Variable(), bl.Variable()
    result = bl.Problem(bl.Maximize(x), [x * (1 - a**2) <= 1]).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1, abs=1e-4))
    assert bl.Problem(bl.Maximize(x), [x * (2 + a) <= y]).solve().status == "unbounded"
    result = bl.Problem(bl.Maximize(x), [x * (2 - a**2) <= y]).solve()
    assert result.status == "feasible" and "unbounded" in result.message and result.bound is None


@pytest.mark.parametrize("offset", [0, 300, 1e6])
def test_a_range_far_from_zero(offset):
    c, x = bl.Uncertain(offset, offset + 1), bl.Variable()
    result = bl.Problem(bl.Minimize(x), [x >= (c - offset) * (offset + 0.7 - c)]).solve()
    assert 0.35**2 <= result.value <= 0.35**2 + 1e-5 and result.check == "proof"


def test_uncertain_roots_delays_and_leading_coefficients():
    k = bl.Uncertain(0.5, 2)
    assert bl.worst_case(bl.hinf_norm(bl.zpk([-3], [-k, -1], 1))).value == pytest.approx(6)
    margin = bl.robust_margin(bl.feedback(bl.pade(k, 4) / s))
    assert margin == pytest.approx((np.pi / 2 - 1.25) / 0.75, rel=2e-3)
    assert bl.worst_case(bl.hinf_norm(1 / (bl.Uncertain(0, 1) * s + 1))).value == pytest.approx(1)


def test_instability_is_reported_with_blocks_too():
    G = 1 / (s + bl.Uncertain(-0.1, 3)) + bl.unmodelled(0.5)
    assert bl.worst_case(bl.hinf_norm(G)).value == np.inf
    plant = bl.mixed_sensitivity((1 + bl.unmodelled(2)) / (s + 1), 1)
    assert not bl.check(plant, [[3.0]]).stable


def test_a_target_keeps_the_true_worst_case():
    plant = bl.Plant(bl.Uncertain(1, 3, name="a"), 1, 1, [[1], [0]], 1, D12=[[0], [1]])
    result = bl.synthesize(plant, target=5)
    k = result.controller.D.item()
    assert result.worst_case.at == {"a": 3}
    assert result.value == result.worst_case.value == pytest.approx(np.hypot(1, k) / -(3 + k))


def test_a_hinge_in_the_design_does_not_make_the_vertices_exact():
    a, x = bl.Uncertain(0, 1), bl.Variable(bounds=(0, 100))
    result = bl.Problem(bl.Maximize(x), [-bl.minimum(2 - x, 0) * a * (1 - a) <= 1]).solve()
    assert result.value == pytest.approx(6, rel=1e-4)


def test_a_radius_that_is_only_searched_says_so():
    a, k = bl.Uncertain(1, 2), bl.Variable(bounds=(0, 1))
    result = bl.Problem(bl.Maximize(bl.stability_radius(bl.bmat([[-k - bl.sqrt(a)]])))).solve()
    assert result.value == pytest.approx(2) and result.check == result.worst_case.check == "sampled"


def test_a_least_decay_holds_between_the_vertices_and_a_failure_keeps_the_values():
    a, k = bl.Uncertain(0, 1), bl.Variable(bounds=(-5, 0), value=-0.25)
    plant = bl.Plant(4 * a * (1 - a) - 2, 1, 1, 0, 1, D12=1)
    assert not bl.synthesize(plant, objective="abscissa", controller=k, min_decay=6.5).feasible
    assert k.value == -0.25
    result = bl.synthesize(plant, controller=k, min_decay=3)
    assert result.check == "proof" and -2.02 < k.value <= -2


def test_blocks_in_a_constraint_keep_the_objective_and_the_margin():
    k = bl.Variable(bounds=(0, 10))
    norm = bl.hinf_norm(k / (s + 1) * (1 + bl.unmodelled(0.5, order=0)))
    result = bl.Problem(bl.Maximize(k), [bl.strict(norm <= 4, margin=1)]).solve(starts=1)
    assert 1.98 < result.value <= 2


def test_a_design_with_room_for_its_proof_is_preferred():
    a, b, k = bl.Uncertain(1, 2), bl.Uncertain(1, 3), bl.Variable()
    result = bl.Problem(bl.Minimize(k), [bl.hinf_norm(a / (s + b + k)) <= 0.5]).solve(starts=1)
    assert result.check == "proof" and 3 <= result.value < 3.02
