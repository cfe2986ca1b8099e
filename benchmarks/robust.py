"""Worst cases and robust designs. SLICOT recomputes every sample, and every μ."""

import runpy

from harness import ROOT, Figure, log, main, tally, timed, yardstick

# isort: split

import numpy as np
import slycot

import bmilang as bl

SEEDS, SAMPLES = range(100, 120), 10_000


def random_loop(seed, count):
    """Matrices as a function of the parameters: some of rank one, one a divisor, one a product."""
    rng = np.random.default_rng(seed)
    n, inputs, outputs = rng.integers(3, 9), rng.integers(1, 4), rng.integers(1, 4)
    A = rng.normal(size=(n, n))
    A -= (yardstick.abscissa(A) + rng.uniform(0.4, 1)) * np.eye(n)
    B, C = rng.normal(size=(n, inputs)), rng.normal(size=(outputs, n))
    slopes = [np.outer(*rng.normal(size=(2, n))) * 0.35 / (n * count) ** 0.5 for _ in range(count)]

    def matrices(delta):
        terms = list(delta)
        if seed % 3 == 1:
            terms[0] = terms[0] / (1 + 0.4 * terms[0])
        if seed % 3 == 2:
            terms[0] = 1 - 2 * terms[0] * terms[0]
        return sum((t * M for t, M in zip(terms, slopes, strict=True)), A), B, C

    return matrices


def sampled(matrices, count, seed):
    def norm(A, B, C):
        is_stable = yardstick.abscissa(A) < 0
        return yardstick.peak(A, B, C, np.zeros((len(C), B.shape[1])))[0] if is_stable else np.inf

    deltas = np.random.default_rng(seed).uniform(-1, 1, (SAMPLES, count))
    return max(norm(*matrices(delta)) for delta in deltas)


def worst_case(matrices, count):
    parameters = [bl.Uncertain(-1, 1) for _ in range(count)]
    return bl.worst_case(bl.hinf_norm(bl.StateSpace(*matrices(parameters))))


def loops():
    """One to four parameters, beside 10,000 samples."""
    above, close, seconds = {}, {}, []
    for seed in SEEDS:
        count = 1 + seed % 4
        matrices = random_loop(seed, count)
        (found, own), best = timed(worst_case, matrices, count), sampled(matrices, count, seed)
        above[str(seed)], close[str(seed)] = found.bound >= best, found.bound <= 1.01 * found.value
        seconds.append(own)
        log(seed, count, best, found.value, found.bound, round(own, 2))
    measured = (
        f"{tally(above)}; within 1% of the value in {tally(close)}; "
        f"median {np.median(seconds):.2f} s, at most {max(seconds):.1f} s"
    )
    yield Figure("One to four parameters: the bound is above all of 10,000 samples", measured)


def ten():
    """Ten parameters, beside 10,000 samples."""
    above, shares = {}, []
    for seed in SEEDS[:6]:
        matrices = random_loop(seed, 10)
        (found, own), (best, theirs) = (
            timed(worst_case, matrices, 10),
            timed(sampled, matrices, 10, seed),
        )
        above[str(seed)] = found.value >= best
        shares.append(own / theirs)
        log(seed, best, found.value, round(own, 2), round(theirs, 2))
    measured = f"{tally(above)}, in {max(shares):.2f} of their time at most"
    yield Figure("Ten parameters: the value is above all of 10,000 samples", measured)


def masses():
    """The two-mass-spring benchmark, beside a design on its vertices and one with a shared P."""
    plant = runpy.run_path(str(ROOT / "models" / "two_mass_spring.py"))["plant"]
    A, k = plant.A, plant.A.variables()[0]
    vertices = []
    for stiffness in (k.low, k.high):
        k.value = stiffness
        vertices.append(bl.Plant(A.value, *plant._matrices()[1:]))
    for order in (2, 3, 4):
        robust = bl.synthesize(plant, order, workers=1)
        on_vertices = bl.synthesize(vertices, order, workers=1)
        K, gamma = bl.controllers.fixed_order(1, 1, order), bl.Variable()
        P = bl.Variable((4 + order, 4 + order), symmetric=True)
        A_, B, C, D = plant.close(K)
        lemma = [
            [bl.he(P @ A_), P @ B, C.T],
            ["*", -gamma * np.eye(2), D.T],
            ["*", "*", -gamma * np.eye(2)],
        ]
        problem = bl.Problem(bl.Minimize(gamma), [bl.bmat(lemma) << 0, P >> 0])
        shared = problem.solve(starts=1, warm_start=robust, time_limit=15, workers=1)
        rivals = [on_vertices.controller, shared[K] if shared.feasible else None]
        worst = [
            "none found" if own is None else f"{bl.hinf_norm(plant.close(own)).value:.4g}"
            for own in rivals
        ]
        log(order, robust.value, robust.check, *worst, shared.value, round(robust.seconds, 1))
        measured = (
            f"{robust.value:.4g} by {robust.check}, in {robust.seconds:.0f} s; "
            f"on the vertices {worst[0]}; with a shared P {worst[1]}"
        )
        yield Figure(f"Two masses at order {order}: the worst norm", measured)


def column():
    """The distillation column; μ by AB13MD at 2,000 frequencies."""
    model = runpy.run_path(str(ROOT / "models" / "distillation_column.py"))
    result = model["problem"].solve(workers=1)
    K, values = result[model["K"]], []
    for s in 1j * np.geomspace(1e-7, 1e4, 2000):
        G, k, w_i, w_p = model["G"](s), K(s), model["on_inputs"](s), model["on_errors"](s)
        S = np.linalg.inv(np.eye(2) + G @ k)
        M = np.block([[-w_i * k @ S @ G, w_i * k @ S], [-w_p * S @ G, w_p * S]])
        values.append(slycot.ab13md(M, np.array([1, 1, 2]), np.array([2, 2, 2]))[0])
    measured = (
        f"{max(values):.3f} with {K.nstates} states, in {result.seconds:.0f} s; "
        f"reported {result.value:.3f}; dkpy 1.036 with 22"
    )
    yield Figure("Distillation column: robust-performance μ by AB13MD", measured)


if __name__ == "__main__":
    main([loops, ten, masses, column])
