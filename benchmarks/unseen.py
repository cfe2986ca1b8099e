"""Families of problems with independent answers, on seeds that nothing was tuned on."""

from harness import Figure, main

# isort: split

import families
import numpy as np

SEEDS = range(100, 120)
FAMILIES = [
    "beam",
    "full_order",
    "reduced_order",
    "fast_sampling",
    "dynamic_lemma",
    "multiplier",
    "ellipsoid",
    "guaranteed_cost",
    "polytope",
    "robust_output_feedback",
    "scaled_lemma",
]


def _section(name):
    def section():
        verdicts, seconds = families.run(families.FAMILIES[name], SEEDS)
        hits, false = verdicts.count("hit"), verdicts.count("false")
        yield Figure(
            families.FAMILIES[name].__doc__.split(";")[0].split(". ")[0].rstrip("."),
            f"{hits} of {len(SEEDS)} hit, {false} false; median {np.median(seconds):.1f} s",
        )

    section.__name__, section.__doc__ = name, families.FAMILIES[name].__doc__
    return section


if __name__ == "__main__":
    main([_section(name) for name in FAMILIES])
