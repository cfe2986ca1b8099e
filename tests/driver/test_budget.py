"""One clock, and no result worse than a point that is known."""

import math
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import bmilang as bl
from bmilang.compiler.evidence.base import Derived, LowerBound
from bmilang.compiler.rewrites.chain import Answer
from bmilang.driver.options import Options
from bmilang.driver.routes.any_order import FullOrderBound
from bmilang.driver.running.budget import Budget
from bmilang.driver.solve import solve
from bmilang.numerics.clock import checkpoint


@dataclass(frozen=True, eq=False)
class Asserted(LowerBound):
    claimed: float

    def check(self):
        return self.claimed


def solved_by(strategy, x, **options):
    """The least x above 1."""
    model, options = bl.Problem(bl.Minimize(x), [x >= 1])._model, Options(**options)
    return solve(model, strategy, options, Budget(options, float))


def answering(x, value, *evidence):
    return lambda *_: Answer({x: np.full((1, 1), value)}, "auto", evidence)


def test_a_bound_within_the_gap_makes_an_optimum():
    x = bl.Variable()
    result = solved_by(answering(x, 1.005, Asserted(1.0)), x, gap=0.01)
    assert (result.status, result.bound, result.assumptions) == ("optimal", 1.0, ())
    x.value = None
    assert solved_by(answering(x, 1.05, Asserted(1.0)), x, gap=0.01).status == "feasible"


@pytest.mark.parametrize("claimed", [3.0, math.inf])
def test_a_bound_that_the_answer_beats_is_void(claimed):
    x = bl.Variable()
    bounds = Asserted(claimed), Derived.of(Asserted(claimed + 1), lambda value: value - 1)
    result = solved_by(answering(x, 2.0, *bounds), x, gap=0.01)
    assert (result.status, result.value, result.bound) == ("feasible", 2.0, None)


def test_a_bound_that_the_start_beats_is_void():
    x = bl.Variable(value=1.5)
    result = solved_by(answering(x, 2.0, Asserted(2.0)), x, gap=0.01)
    assert (result.status, result.value, result.bound) == ("feasible", 1.5, None)
    assert "nothing better than its start" in result.message


def test_a_bound_that_an_earlier_search_beats_is_void():
    x = bl.Variable()

    def twice(model, start, options, budget):
        budget.run(answering(x, 1.5), model, start, options)
        return answering(x, 0.0, Asserted(math.inf))()

    result = solved_by(twice, x)
    assert (result.status, result.value, result.bound) == ("feasible", 1.5, None)


def test_evidence_cannot_excuse_a_point_that_fails():
    x = bl.Variable()
    assert solved_by(answering(x, 0.5, Asserted(0.5)), x, gap=0.01).status == "no_feasible_point"


def test_assumptions_reach_the_result_its_message_and_its_file():
    x, sentence = bl.Variable(), "P is definite."
    result = solved_by(answering(x, 1.0, Asserted(1.0, assumptions=(sentence,))), x, gap=0.01)
    assert (result.status, result.assumptions) == ("optimal", (sentence,))
    assert "assumes that P is definite" in result.message
    assert result.to_dict()["assumptions"] == [sentence]


def test_a_refutation_with_an_assumption_is_no_proof():
    x = bl.Variable()
    result = solved_by(answering(x, 0.0, Asserted(math.inf, assumptions=("P is definite.",))), x)
    assert result.status == "no_feasible_point" and "if it is assumed" in result.message


def test_set_up_that_overruns_ends_at_the_start():
    def endless(model, start, options, budget):
        with budget.setting_up():
            while True:
                checkpoint()

    result = solved_by(endless, bl.Variable(value=4.0), time_limit=1e-3)
    assert (result.status, result.value, result.stopped_by) == ("feasible", 4.0, "time_limit")


def test_a_part_that_was_cut_short_is_reported():
    x = bl.Variable()

    def slow_at_first(model, start, options, budget):
        with budget.share(1e-9):
            while not budget.should_stop():
                time.sleep(1e-4)
        assert not budget.should_stop()
        return answering(x, 1.0)()

    assert solved_by(slow_at_first, x, time_limit=1e4).stopped_by == "time_limit"


def _lemma(plant, K):
    P, gamma = bl.Variable((plant.nx, plant.nx), symmetric=True, name="P"), bl.Variable(name="g")
    A, B, C, D = plant.close(K)
    rows = [
        [A.T @ P + P @ A, P @ B, C.T],
        ["*", -gamma * bl.eye(plant.nw), D.T],
        ["*", "*", -gamma * bl.eye(plant.nz)],
    ]
    return bl.Problem(bl.Minimize(gamma), [bl.bmat(rows) << 0, P >> 0])


@pytest.mark.parametrize("method", ["auto", "interior", "descent", "global"])
@pytest.mark.parametrize("limit", [{"time_limit": 1e-6}, {"max_iterations": 1, "starts": 1}])
def test_no_method_loses_the_start(method, limit):
    plant = bl.plants.mass_spring(2)
    problem = _lemma(plant, bl.Variable((plant.nu, plant.ny), name="K", bounds=(-20, 20)))
    first = problem.solve(starts=1)
    again = problem.solve(method, **limit, gap=0.3 if method == "global" else None)
    assert again.feasible and again.value <= first.value


@pytest.mark.parametrize("order", [0, 2, "full"])
@pytest.mark.parametrize("more", [{}, {"target": 100.0}, {"objective": "h2"}])
def test_no_design_loses_its_warm_start(order, more):
    plant = bl.plants.mass_spring(2)
    first = bl.synthesize(plant, order, starts=1, **more)
    again = bl.synthesize(plant, order, warm_start=first, time_limit=1e-6, **more)
    assert again.feasible and again.value <= first.value * (1 + 1e-9)


def test_a_robust_design_does_not_lose_its_warm_start():
    a = bl.Uncertain(0.5, 1.0)
    plant = bl.Plant(A=bl.bmat([[a]]), B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]])
    first = bl.synthesize(plant, objective="h2")
    again = bl.synthesize(plant, objective="h2", warm_start=first, time_limit=1e-6)
    assert again.value <= first.value * (1 + 1e-9) and again.stopped_by == "time_limit"


def test_a_wrong_bound_neither_stops_the_search_nor_proves_anything(monkeypatch):
    plant = bl.plants.mass_spring(2)
    right = bl.synthesize(plant, 1)
    monkeypatch.setattr(FullOrderBound, "check", lambda *_: 50 * right.value)
    result = bl.synthesize(plant, 1, gap=0.01)
    assert result.value <= 1.05 * right.value and (result.bound or 0.0) <= right.value


def test_a_start_neither_displaces_a_better_point_nor_takes_its_test():
    """The optimum is right, though its matrix vanishes and so earns a warning."""
    P, t = bl.Variable((2, 2), symmetric=True, value=9 * np.eye(2)), bl.Variable(value=20.0)
    problem = bl.Problem(bl.Minimize(t), [P >> 0, t >= 2 + bl.trace(P)])
    with warnings.catch_warnings(action="ignore"):
        assert problem.solve(tol=1e-10).value == pytest.approx(2)
