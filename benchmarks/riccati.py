"""Full-order controllers, beside SLICOT's, which also recomputes every norm."""

from harness import REFERENCE, Figure, judge, log, main, ours, plants, tally, timed, yardstick

# isort: split

import control
import families
import numpy as np
from hard_systems import precise_gain

import bmilang as bl

SEEDS, SIZES = range(100, 104), (5, 10, 20, 40, 80)


def regular_plants():
    for n in SIZES:
        for seed in SEEDS:
            channels = max(2, n // 8)
            plant = families.regular_plant(np.random.default_rng(seed), n, channels, channels)
            yield f"{n}/{seed}", bl.Plant(*plant), families.system(plant), channels


def hinfsyn():
    """Random regular plants, beside SB10AD's best verified controller and `control.hinfsyn`."""
    close, shares = {}, []
    for name, plant, P, channels in regular_plants():
        result, seconds = timed(bl.synthesize, plant, "full")
        value = families.norm(P.lft(result.controller.to_control()))
        best = families.central_controller(P, channels, channels)[0]
        rival_seconds = timed(control.hinfsyn, P, channels, channels)[1]
        close[name] = value <= 1.002 * best
        shares += [seconds / rival_seconds] * (plant.nx >= 20)
        log(name, value, best, result.status, round(seconds, 3), round(rival_seconds, 3))
    yield Figure("Full order, 5 to 80 states: within 0.2% of SB10AD, or below it", tally(close))
    measured = f"{np.median(shares):.2f} in the median, {max(shares):.2f} at most"
    yield Figure("Full order, from 20 states on: time as a share of `hinfsyn`'s", measured)


def h2syn():
    """The same plants, beside `control.h2syn`."""
    errors = []
    for name, plant, P, channels in regular_plants():
        K = bl.synthesize(plant, "full", "h2").controller.to_control()
        own, rival = (control.norm(P.lft(k), 2) for k in (K, control.h2syn(P, channels, channels)))
        errors.append(abs(own / rival - 1))
        log(name, own, rival)
    yield Figure("Full-order H2 norm beside `h2syn`", f"{max(errors):.0e} at worst")


def singular():
    """The small set, most of which is singular. Where AB13DD differs, 50 digits decide."""
    verified, optimal, seconds, overruled = {}, 0, [], []
    for name in plants():
        result = bl.synthesize(ours(name), "full", workers=1)
        value = judge(name, result.controller)
        if result.value * (1 + 1e-6) + 1e-10 < value < np.inf:
            loop = tuple(ours(name).close(result.controller))
            value = precise_gain(*loop, yardstick.peak(*loop)[1], False)
            overruled.append(name)
        verified[name] = value <= result.value * (1 + 1e-6) + 1e-10 < np.inf
        optimal, seconds = optimal + (result.status == "optimal"), [*seconds, result.seconds]
        log(name, REFERENCE[name]["best_known"], result.value, value, result.bound, result.seconds)
    measured = (
        f"{tally(verified)}, {len(overruled)} of them by 50 digits; {optimal} `optimal`; "
        f"median {np.median(seconds):.1f} s, at most {max(seconds):.0f} s"
    )
    yield Figure("Small set at full order: verified controller", measured)


if __name__ == "__main__":
    main([hinfsyn, h2syn, singular])
