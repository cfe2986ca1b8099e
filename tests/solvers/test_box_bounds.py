"""A bound that is wrong once is worse than none: no box's bound is above a feasible point in it."""

import itertools
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import bmilang as bl
from bmilang.compiler.operators.fractional import fractional
from bmilang.compiler.operators.polynomials import polynomials_of, stated_box
from bmilang.compiler.space import Space
from bmilang.driver.proving.loops import LoopTerms
from bmilang.language.expressions.graph import evaluate
from bmilang.numerics.boxes.games import best_mixtures
from bmilang.numerics.boxes.lifting import Lifting
from bmilang.solvers.branching.relaxed_bounds import RelaxedBounder, branching_set, tightened
from bmilang.solvers.branching.tree import Boxes
from tests.judges import random_plant

SEEDS = st.integers(0, 10**6)
# More can be asked for, as before a release.
many = settings(max_examples=int(os.environ.get("BMILANG_BOX_EXAMPLES", 8)))


def boxes_in(low, high, rng, count):
    """Of every size, down to where the bound is nearly the value."""
    centres = rng.uniform(low, high, (count, len(low)))
    radii = (
        (high - low) * 10 ** rng.uniform(-3.5, 0, (count, 1)) * rng.uniform(0.2, 1, centres.shape)
    )
    lows, highs = np.maximum(centres - radii, low), np.minimum(centres + radii, high)
    zeros = np.zeros(count)
    return Boxes(lows, highs, zeros - np.inf, zeros.astype(int), zeros)


def samples(low, high, rng, count=3):
    corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
    return np.vstack([rng.permutation(corners)[:4], rng.uniform(low, high, (count, len(low)))])


def loop_problem(kind, rng):
    dt, seed = rng.choice([0, 1]) * (kind != "region"), rng.integers(10**6)
    size, direct = rng.integers(1, 4), 0.3 * (kind != "h2" or dt)
    plant = random_plant(
        seed, rng.integers(1, 6), *rng.integers(1, 4, 1), 1, rng.integers(1, 4), size, dt, direct
    )
    K = bl.Variable((1, size), bounds=(-1.5, 1.5))
    if kind == "rational":
        plant.D22 = 0.15 * rng.uniform(-1, 1, plant.D22.shape)
    T = plant.close(K * K[0, 0] / (2 + K[0, 0]) if kind == "repeated" else K)
    poles, norm = (bl.spectral_radius if dt else bl.spectral_abscissa)(T), bl.hinf_norm(T)
    cost = {
        "h2": lambda: bl.h2_norm(T),
        "poles": lambda: poles,
        "band": lambda: bl.hinf_norm(T, (0.3, 2)),
        "region": lambda: bl.pole_region(T, decay=0.1, damping=0.5, max_frequency=3),
        "sum": lambda: norm**2 + 2 * poles + K[0, 0] ** 2,
        "worst": lambda: bl.maximum(norm, 3 * bl.hinf_norm(plant.close(-K))),
        "limited": lambda: K[0, 0] * K[0, -1],
    }.get(kind, lambda: norm)()
    limits = [norm <= 12, poles <= dt + 0.1, bl.sum(K * K) <= 2] * (kind == "limited")
    return bl.Problem(bl.Minimize(cost), limits)._model


@many
@given(SEEDS)
@pytest.mark.parametrize(
    "kind",
    ["hinf", "h2", "poles", "band", "region", "sum", "worst", "limited", "rational", "repeated"],
)
@np.errstate(all="ignore")
def test_no_gain_beats_the_bound_of_its_box(kind, seed):
    rng = np.random.default_rng(seed)
    model = loop_problem(kind, rng)
    space = Space.of(model.variables)
    bounder = LoopTerms(space, *space.bounds, None).bounder(model, np.ones(space.size))
    boxes = boxes_in(*space.bounds, rng, 4)
    ranks = [
        [model.rank(space.point(x)) for x in samples(low, high, rng)]
        for low, high in zip(boxes.low, boxes.high, strict=True)
    ]
    least = np.array([min((c for v, c in own if not v), default=np.inf) for own in ranks])
    # A cutoff just above a value tempts the bound most.
    for cutoff in (np.inf, *(least + 1e-4 * abs(least))[least < np.inf]):
        found, bounds = bounder(boxes, cutoff).boxes, np.full(len(least), np.inf)
        is_same = (found.low[:, None] == boxes.low) & (found.high[:, None] == boxes.high)
        bounds[is_same.all(axis=2).argmax(axis=1)] = found.bounds
        assert (bounds <= least + 1e-9 * abs(least)).all()


def polynomial_problem(rng):
    """Its level t is unbounded, and as low as it can be at each sample."""
    size, t = rng.integers(1, 4), bl.Variable(name="t")
    units = 10 ** rng.uniform(-2, 2, size + 2)
    x = bl.Variable(size + 2, bounds=(-rng.uniform(0, 2) * units, rng.uniform(0.1, 2) * units))
    z = x / units
    monomials = [
        1.0,
        *z,
        *(z[i] * z[j] for i in range(size) for j in range(i, size + 2)),
        z[0] ** 3,
    ]

    def matrix(terms):
        return sum(m * (M + M.T) for m, M in zip(terms, rng.normal(size=(20, 3, 3)), strict=False))

    F, scalar = matrix(monomials), sum(m * rng.normal() for m in monomials[1:])
    limits = [F << t * np.eye(3), matrix(list(z)) << 4 * np.eye(3), scalar <= 1, bl.sum(z) <= 1]
    return bl.Problem(bl.Minimize(t + z[0] * z[-1]), limits)._model, F, x, t


@many
@given(SEEDS)
@np.errstate(all="ignore")
def test_no_point_beats_the_relaxation_of_its_box(seed):
    rng = np.random.default_rng(seed)
    model, F, x, t = polynomial_problem(rng)
    space = Space.of(model.variables)
    problem, scales = polynomials_of(model, space), np.ones(space.size)
    low, high = stated_box(problem, space)
    branching = branching_set(problem, np.isfinite(high - low))
    assert branching.sum() <= x.size - 1 and not branching[0]
    bounder = RelaxedBounder(Lifting(problem, low, high, scales, branching), branching, high - low)
    boxes = boxes_in(low[1:], high[1:], rng, 4)
    ends = np.full((4, 1), np.inf)
    boxes = boxes._replace(low=np.hstack([-ends, boxes.low]), high=np.hstack([ends, boxes.high]))
    for k in range(4):
        points = [{x: v[:, None]} for v in samples(boxes.low[k, 1:], boxes.high[k, 1:], rng, 8)]
        points = [p | {t: np.linalg.eigvalsh(evaluate(F, p))[-1:, None] + 1e-11} for p in points]
        feasible = [(rank[1], space.pack(p)) for p in points if not (rank := model.rank(p))[0]]
        if feasible:
            cost, best = min(feasible, key=lambda pair: pair[0])
            found = bounder(boxes.taken([k]), cost + 1e-6).boxes
            box = boxes.low[k], boxes.high[k]
            box = box if k else tightened(problem, box, scales, cost + 1e-6)
            assert found.bounds[0] <= cost
            for lower, upper in ((found.low[0], found.high[0]), box):
                assert ((lower <= best) & (best <= upper)).all()


@given(SEEDS)
@np.errstate(all="ignore")
def test_a_mixture_has_the_value_of_its_game(seed):
    payoffs = np.random.default_rng(seed).uniform(-1, 1, (3, 12, 5))
    for M, weights in zip(payoffs, best_mixtures(payoffs), strict=True):
        value = 2 + 1 / linprog(-np.ones(5), 2 - M, np.ones(12)).fun
        assert (M @ weights).min() / weights.sum() == pytest.approx(value)


def test_a_fractional_form_repeats_each_unknown_little():
    m, k, c = (bl.Variable() for _ in range(3))
    A = bl.bmat([[0, 1], [-k / m, -c / m]]) + bl.kron(np.eye(2), m * c).T * np.tri(2)
    space, origin = Space.of([m, k, c]), np.array([2.0, 1, 3])
    form = fractional(A, space, origin, np.ones(3))
    assert form.at(np.array([0.5, -2, 1])) == pytest.approx(
        evaluate(A, space.point(np.array([2.5, -1, 4])))
    )
    assert np.bincount(form.owners)[1] == 1 and len(form.owners) <= 8
