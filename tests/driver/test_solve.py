import numpy as np
import pytest

import bmilang as bl
from bmilang.driver.judging.verify import verify
from tests.judges import (
    abscissa,
    assert_certified,
    bounded_real,
    closed_loop,
    declare,
    random_plant,
    true_norm,
)


def norm_problem(plant):
    return bl.Problem(bl.Minimize(bl.hinf_norm(plant.close(declare(plant)[0]))))


def test_the_same_seed_gives_the_same_answer():
    first, again = (norm_problem(random_plant(1)).solve(seed=3) for _ in range(2))
    assert np.array_equal(first.x, again.x) and first.iterations == again.iterations


def test_the_result_describes_the_point():
    plant = random_plant(5)
    problem = bounded_real(plant)
    K, P, gamma = problem.variables()
    result = problem.solve()
    assert_certified(plant, result)
    assert (result.status, result.eliminated, result.violation) == ("locally_optimal", ("P",), 0)
    assert result.value == gamma.value == result[gamma] == result.x[-1]
    np.testing.assert_array_equal(result[2 * P], 2 * P.value)
    assert result[bl.hinf_norm(plant.close(K))] <= result.value
    assert result.iterations == len(result.history) > 0
    with pytest.raises(bl.ModelError, match="not a variable of this problem"):
        result[bl.Variable()]


def test_a_callback_sees_the_iterates_and_can_stop_the_run():
    plant, seen = random_plant(5), []

    def callback(progress):
        if np.isfinite(progress.value) and not progress.violation:
            seen.append((progress.value, progress["K"], progress["P"]))
        return len(seen) == 3

    result = bounded_real(plant).solve(callback=callback)
    assert len(seen) == 3 and result.status == "feasible" and "callback" in result.message
    for value, K, P in seen:
        assert (
            value == pytest.approx(true_norm(plant, K), rel=1e-4) and np.linalg.eigvalsh(P)[0] > 0
        )


@pytest.mark.parametrize("method", ["auto", "descent", "interior"])
def test_an_interrupt_returns_the_best_point_so_far(method):
    plant, values = random_plant(5), []

    def interrupt(progress):
        values.append(progress.best)
        if np.isfinite(values).sum() == 3:
            raise KeyboardInterrupt

    result = bounded_real(plant).solve(method, callback=interrupt)
    assert_certified(plant, result)
    assert result.status == "feasible" and "interrupt" in result.message
    assert result.value == pytest.approx(values[-1], rel=1e-3)


def test_a_time_limit_returns_a_checked_point():
    plant = random_plant(5)
    result = norm_problem(plant).solve("bundle", time_limit=1e-9)
    assert "time limit" in result.message and result.iterations == 1
    assert result.value == pytest.approx(true_norm(plant, result["K"]))


def test_an_error_in_a_callback_is_the_users_to_see():
    with pytest.raises(ZeroDivisionError):
        norm_problem(random_plant(5)).solve(callback=lambda progress: 1 / 0)


def test_a_level_that_its_controller_misses_fails_the_final_check():
    # The second mode is unstable and unobservable, so a singular P meets the lemma as written.
    plant = bl.Plant(np.diag([-1.0, 1.0]), [[1], [1]], [[0], [0]], [[1, 0]], [[1, 0]])
    model = bounded_real(plant)._model
    point = dict(
        zip(
            model.variables, [np.zeros((1, 1)), np.diag([1.0, 0.0]), np.array([[2.0]])], strict=True
        )
    )
    assert not model.rank(point)[0]
    assert "trivial P" in verify(model, point, False).complaint


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bundel"}, "Did you mean 'bundle'"),
        ({"start": 3}, "Did you mean 'starts'"),
        ({"starts": 0}, "whole number"),
        ({"time_limit": -1}, "positive"),
        ({"method": "bfgs", "variant": "exact"}, "there are none"),
        ({"workers": "all"}, "number of processes"),
        ({"warm_start": {"F": 1}}, "same names"),
        ({"method": "interior"}, "Lyapunov form"),
    ],
)
def test_bad_options_name_the_fix(options, message):
    with pytest.raises(bl.BmilangError, match=message):
        norm_problem(random_plant(0)).solve(**options)


def test_min_decay_is_a_hard_constraint():
    plant = bl.load_plant("PSM")
    result = norm_problem(plant).solve(min_decay=2.5)
    assert abscissa(closed_loop(plant, result["K"])[0]) <= -2.5 + 1e-8
    assert result.value == pytest.approx(true_norm(plant, result["K"]), rel=1e-6)


@pytest.mark.parametrize(
    ("B", "C", "word"),
    [([[1], [0]], [[1, 1]], "uncontrollable"), ([[1], [1]], [[1, 0]], "unobservable")],
)
def test_a_hidden_unstable_mode_is_named_before_any_search(B, C, word):
    result = norm_problem(bl.Plant(np.diag([1.0, 2.0]), np.eye(2), B, np.eye(2), C)).solve()
    assert (result.status, result.iterations, result.value) == ("no_feasible_point", 0, np.inf)
    assert f"mode at 2 is {word}" in result.message


@pytest.mark.parametrize("name", ["NN3", "REA4"])
def test_a_plant_with_no_static_stabiliser_gets_advice(compleib, name):
    problem = bounded_real(compleib(name)[0])
    result = problem.solve()
    assert result.status == "no_feasible_point" and problem.variables()[0].value is None
    assert "abscissa" in result.message and "raise the order" in result.message.lower()


@pytest.mark.parametrize("objective", ["hinf", "stabilize"])
def test_a_plant_that_defeats_the_abscissa_alone_is_stabilised(compleib, objective):
    plant, _ = compleib("NN10")
    assert (
        abscissa(closed_loop(plant, bl.synthesize(plant, objective=objective).controller.D)[0]) < 0
    )


def test_a_point_outside_its_bounds_fails_the_final_check():
    x = bl.Variable(bounds=(0, 1), value=-1.0)
    assert not bl.Problem(bl.Minimize(x)).stationarity().feasible


def test_a_lemma_that_is_not_affine_in_the_gain_is_audited_too():
    plant = bl.Plant(np.diag([-1.0, 1.0]), [[1], [1]], [[1], [0]], [[1, 0]], [[1, 0]], D22=0.5)
    model = bounded_real(plant)._model
    values = [np.array([[-0.1]]), np.diag([1.0, 0.0]), np.array([[2.0]])]
    point = dict(zip(model.variables, values, strict=True))
    assert not model.rank(point)[0]
    assert not verify(model, point, False).feasible


def test_a_huge_entry_does_not_excuse_a_small_violation():
    x = bl.Variable(value=1.0)
    assert not bl.Problem(None, [bl.diag([x * x, -1e15 * x]) << 0]).stationarity().feasible
    assert not bl.Problem(None, [1e-12 * x * x <= -1e-12]).stationarity().feasible


def test_a_gain_with_no_effect_is_named():
    assert "uncontrollable" in bl.synthesize(bl.Plant(1, 1, 0, 1, 1)).message


def test_a_feedthrough_is_held_at_zero_or_named():
    base = random_plant(2, nw=1, nz=1, direct=1.0)
    K = declare(base)[0]
    result = bl.Problem(bl.Minimize(bl.h2_norm(base.close(K)))).solve()
    assert result.feasible and abs(closed_loop(base, K.value)[3]).max() < 1e-12
    stuck = bl.Plant(base.A, base.B1, base.B2, base.C1, base.C2, D11=1.0)
    assert "feedthrough" in bl.Problem(bl.Minimize(bl.h2_norm(stuck.close(K)))).solve().message


def test_measures_mix_with_matrix_inequalities():
    plant = random_plant(5, direct=0)
    K, radius = declare(plant)[0], 0.2
    loop = plant.close(K)
    ball = bl.bmat([[radius * bl.eye(2), K], ["*", radius * bl.eye(2)]]) >> 0
    level = 0.98 * true_norm(plant, np.zeros((2, 2)))
    result = bl.Problem(bl.Minimize(bl.h2_norm(loop)), [ball, bl.hinf_norm(loop) <= level]).solve()
    assert result.status == "locally_optimal" and true_norm(plant, K.value) <= level * (1 + 1e-8)
    assert np.linalg.norm(K.value, 2) == pytest.approx(radius, rel=1e-4)


def test_a_stability_radius_is_maximised():
    k = bl.Variable(bounds=(-1, 1))
    result = bl.Problem(bl.Maximize(bl.stability_radius(bl.diag([k - 2, -1.5 - k])))).solve()
    assert (result.value, k.value) == pytest.approx((1.75, 0.25), abs=1e-4)


def test_a_runaway_gain_is_reported_and_kept_modest():
    # The norm (1 + k²)^½ / (k - 1) falls to 1 as the gain grows.
    plant = bl.Plant(1, 1, 1, [[1], [0]], 1, D12=[[0], [1]])
    result = norm_problem(plant).solve()
    assert result.value == pytest.approx(1, abs=1e-3) and abs(result["K"]).max() < 1e6
    assert "running away" in result.message
