import numpy as np
import pytest

import bmilang as bl

s = bl.tf("s")
G = (s + 2) / (s**4 - s**3 - 20 * s**2 - 30 * s + 50)
Wu, Wp = 0.15 * (0.5 * s**2 + s + 3) / (0.04 * s**2 + s + 2), bl.makeweight(100, [1, 0.5], 0.15)


@pytest.mark.parametrize(("unit", "is_at_input"), [(1, True), (1, False), (1e3, True)])
def test_mu_synthesis_is_no_worse_than_mixed_sensitivity(unit, is_at_input):
    """Mixed sensitivity has μ = 0.810 here, and for one loop μ is |Wp S| + |Wu T|."""
    factor = 1 + bl.unmodelled(Wu)
    uncertain = unit * (G * factor if is_at_input else factor * G)
    design = bl.synthesize(bl.mixed_sensitivity(uncertain, Wp), "full", "mu", workers=1)
    at = 1j * np.geomspace(1e-4, 1e6, 4000)
    L = unit * G(at) * design.controller(at)
    mu = ((abs(Wp(at)) + abs(Wu(at) * L)) / abs(1 + L)).max()
    assert mu <= design.value * (1 + 1e-6) and design.value <= 0.810
