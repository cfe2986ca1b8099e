import numpy as np
import pytest
import scipy.io
import scipy.sparse

from bmilang.design.plants import BUILTIN_NAMES, builtin_plant, heat, mass_spring
from bmilang.errors import InputError
from bmilang.numerics.arrays import dense

BLOCKS = ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21")


@pytest.mark.parametrize(
    ("name", "rounding"), [("REA1", 0), ("DIS3", 0), ("PSM", 5e-4), ("AC1", 5e-4)]
)
def test_published_plants_match_compleib_to_printing_precision(shared, name, rounding):
    original = scipy.io.loadmat(shared / "compleib" / f"{name}.mat")
    original |= {"B2": original["B"], "C2": original["C"]}
    plant = builtin_plant(name)
    for block in BLOCKS:
        assert getattr(plant, block).shape == original[block].shape
        assert abs(getattr(plant, block) - original[block]).max() <= rounding + 1e-15


def test_names_work_in_any_case_with_or_without_a_size():
    states = {name: builtin_plant(name.swapcase()).nx for name in BUILTIN_NAMES}
    assert states == {"REA1": 4, "PSM": 7, "AC1": 5, "DIS3": 6, "mass_spring": 6, "heat": 100}
    assert builtin_plant("Mass_Spring:10").nx == 20
    assert builtin_plant("HEAT:7").name == "heat:7"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("HE1", "REA1, PSM"),
        ("heat:x", "whole number"),
        ("heat:²", "whole number"),
        ("heat:1", "from 2 to"),
        ("mass_spring:99999999", "from 1 to"),
        ("REA1:3", "fixed size"),
    ],
)
def test_bad_names_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        builtin_plant(name)


@pytest.mark.parametrize("masses", [1, 5])
def test_chain_has_the_frequencies_of_a_fixed_free_chain(masses):
    poles = np.linalg.eigvals(mass_spring(masses, damping=0).A)
    expected = 2 * np.sin((2 * np.arange(masses) + 1) * np.pi / (4 * masses + 2))
    assert np.sort(poles.imag)[masses:] == pytest.approx(expected)


def test_steady_force_stretches_every_link_of_the_chain():
    plant = mass_spring(4, stiffness=2)
    assert -plant.C1[0] @ np.linalg.solve(plant.A, plant.B1) == pytest.approx([4 / 2])


@pytest.mark.parametrize("grid", [2, 3, 10])
def test_heat_is_unstable_until_a_static_gain_closes_the_loop(grid):
    plant = heat(grid)
    assert np.linalg.eigvalsh(dense(plant.A)).max() > 0.25
    assert np.linalg.eigvalsh(dense(plant.A - 2 * plant.B2 @ plant.C2)).max() < -0.15


def test_heat_converges_as_the_grid_is_refined():
    def steady_gain(grid):
        A, B, C, _ = map(dense, heat(grid).close(-2 * np.eye(2)))
        return np.linalg.norm(C @ np.linalg.solve(A, B), 2)

    coarse, medium, fine = map(steady_gain, (6, 12, 24))
    assert abs(fine - medium) < abs(medium - coarse) / 2
    assert medium == pytest.approx(fine, rel=0.1)


def test_large_heat_plant_stays_sparse():
    plant = heat(160)
    assert (plant.nx, plant.nw, plant.nz) == (25_600, 25_600, 25_602)
    assert all(scipy.sparse.issparse(getattr(plant, block)) for block in BLOCKS)
    assert plant.A.nnz == 5 * 25_600 - 4 * 160
