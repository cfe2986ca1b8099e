"""Global optima by `method="global"`, to 1%. Gains lie in [-10, 10]."""

from harness import DATA, Figure, judge, log, main, ours, plants, read_table, tally, yardstick

# isort: split

import numpy as np
import scipy.linalg

import bmilang as bl

LARGEST_GAIN, SAMPLES = 10, 500


def proved(plant, limit):
    K = bl.controllers.fixed_order(plant.nu, plant.ny, bounds=(-LARGEST_GAIN, LARGEST_GAIN))
    return bl.synthesize(plant, controller=K, method="global", time_limit=limit, workers=1)


def refutes(name, result):
    """Whether the yardstick finds a better gain than the bound allows, near the best or not."""
    rng, plant = np.random.default_rng(0), ours(name)
    shape, sizes = (SAMPLES, plant.nu, plant.ny), 10 ** rng.uniform(-3, 0, (SAMPLES, 1, 1))
    gains = rng.uniform(-LARGEST_GAIN, LARGEST_GAIN, shape) * sizes
    if result.feasible:
        gains[::2] += result.controller.D
    least = min(judge(name, K) for K in gains.clip(-LARGEST_GAIN, LARGEST_GAIN))
    return least < (np.inf if result.status == "infeasible" else result.bound or 0.0)


def _gains(counts, limit):
    closed, seconds, refuted = {}, [], 0
    for name in plants():
        if (plant := ours(name)).nu * plant.ny in counts:
            result = proved(plant, limit)
            closed[name] = result.status in ("optimal", "infeasible")
            seconds += [result.seconds] * closed[name]
            refuted += refutes(name, result)
            log(name, result.status, result.value, result.bound, round(result.seconds, 1))
    times = f"median {np.median(seconds):.1f} s, at most {max(seconds):.1f} s"
    return f"{tally(closed)}; {times}; {refuted} refuted by samples"


def few():
    """The plants of the small set with one or two gains, and NN3."""
    yield Figure("One or two gains: proved within 10 s", _gains((1, 2), 10))
    result = proved(ours("NN3"), 10)
    yield Figure("NN3, not stabilisable", f"`{result.status}` in {result.seconds:.1f} s")


def more():
    """Those with three or four gains."""
    yield Figure("Three or four gains: proved within 120 s", _gains((3, 4), 120))


def damped_beam(rng, modes=50):
    """As in the family `beam`: a damper, a disturbance and an output, each at a random place."""
    k, damping = np.arange(1, modes + 1.0), 10 ** rng.uniform(-7, -2)
    A = scipy.linalg.block_diag(*[[[0, 1], [-w * w, -2 * damping * w]] for w in k**2])
    u, w, z = (np.kron(np.sin(k * np.pi * at), [0, 1])[:, None] for at in rng.uniform(0.1, 0.9, 3))
    effort = np.array([[0], [0.5]])
    B1, C1 = np.hstack([w, 0 * w]), np.vstack([z.T, 0 * z.T])
    return yardstick.Plant(A, B1, u, C1, u.T, np.zeros((2, 2)), effort, effort.T)


def beam():
    """Three lightly damped beams, beside a scan of the gain."""
    closed, seconds = {}, []
    for seed in range(100, 103):
        rival = damped_beam(np.random.default_rng(seed))
        result = proved(bl.Plant(*rival), 120)
        gains = -np.geomspace(1e-2, LARGEST_GAIN, 100)
        least = min(yardstick.closed_loop_norm(rival, np.array([[g]])) for g in gains)
        closed[str(seed)] = result.status == "optimal" and result.bound <= least
        seconds.append(result.seconds)
        log(seed, result.status, result.value, result.bound, least, round(result.seconds, 1))
    measured = f"{tally(closed)}, in {max(seconds):.0f} s at most"
    yield Figure("A beam with 100 states: proved", measured)


def penlab():
    """The examples of PENLAB, for 30 s each."""
    closed, others = {}, []
    for name, row in read_table("bmi").items():
        problem = bl.load_problem(DATA / "bmi" / f"{name}.mat")
        try:
            result = problem.solve("global", time_limit=30, workers=1)
        except bl.ModelError as error:
            log(name, error)
            others.append(f"{name} needs bounds")
            continue
        best = float(row["best_known"])
        assert result.bound is None or result.bound <= best + 1e-6 * max(abs(best), 1), name
        if result.status == "optimal":
            closed[name] = result.seconds
        else:
            others.append(
                f"{name} has " + (f"a gap of {result.gap:.0%}" if result.gap else "no bound")
            )
        log(name, best, result.status, result.value, result.bound, round(result.seconds, 1))
    measured = (
        f"{len(closed)} of {len(closed) + len(others)}, in {max(closed.values()):.0f} s at most"
    )
    yield Figure("PENLAB's examples: proved", "; ".join([measured, *others]))


if __name__ == "__main__":
    main([few, more, beam, penlab])
