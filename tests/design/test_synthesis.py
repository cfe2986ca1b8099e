import control
import numpy as np
import pytest

import bmilang as bl
from bmilang.design.synthesis.orders import orders_up_to

CHAIN = bl.plants.mass_spring(2)
# No static gain on the position stabilises this double integrator.
CART = bl.Plant(
    [[0, 1], [0, 0]], [[0, 0], [1, 0]], [0, 1], [[1, 0], [0, 0]], [1, 0], None, [0, 1], [0, 1]
)


def loop(plant, result):
    return plant.to_system().to_control().lft(result.controller.to_control())


def digital(plant):
    return bl.Plant.from_system(plant.to_system().to_control().sample(0.2), plant.ny, plant.nu)


@pytest.mark.parametrize("plant", [CHAIN, digital(CHAIN)])
@pytest.mark.parametrize("objective", ["hinf", "h2", "abscissa"])
def test_a_higher_order_is_never_worse(plant, objective):
    options = {"starts": 1, "max_iterations": 15, "method": "bfgs"}
    results = [bl.synthesize(plant, order, objective, **options) for order in range(3)]
    assert results[0].value >= results[1].value >= results[2].value
    for order, result in enumerate(results):
        T = loop(plant, result)
        poles = abs(T.poles()).max() if plant.dt else T.poles().real.max()
        true = {"hinf": control.linfnorm(T)[0], "h2": control.norm(T, 2), "abscissa": poles}
        assert result.value == pytest.approx(true[objective], rel=1e-6)
        assert (result.controller.nstates, result.controller.dt) == (order, plant.dt)


def test_the_orders_that_are_visited():
    assert orders_up_to(7) == list(range(8))
    assert orders_up_to(30, first=5) == [5, 6, 12, 24, 30]


def test_it_goes_on_when_a_lower_order_fails():
    static = bl.synthesize(CART, starts=2)
    assert (static.status, static.controller, static.parameters) == ("no_feasible_point", None, {})
    result = bl.synthesize(CART, order=1, starts=4)
    assert loop(CART, result).poles().real.max() < 0
    assert list(result.parameters) == ["AK", "BK", "CK", "DK"]
    assert [record.iteration for record in result.history] == list(range(result.iterations))
    assert result.history[-1].seconds <= result.seconds


@pytest.mark.parametrize("plant", [CHAIN, digital(CHAIN)])
def test_stabilize_pads_the_first_stabilising_controller(plant):
    result = bl.synthesize(plant, 2, "stabilize", min_decay=0.05)
    poles = loop(plant, result).poles()
    assert result.value == pytest.approx(abs(poles).max() if plant.dt else poles.real.max())
    assert result.value <= (np.exp(-0.05 * plant.dt) if plant.dt else -0.05) + 1e-9
    assert "has order 0" in result.message
    assert result["AK"].shape == (2, 2)
    assert len(result.x) == 12


@pytest.mark.parametrize("objective", ["hinf", "abscissa", "stabilize"])
def test_an_unstable_best_is_no_feasible_point(shared, objective):
    plant = bl.load_plant(shared / "compleib" / "NN3.mat")
    result = bl.synthesize(plant, objective=objective, starts=2)
    assert (result.status, result.value, result.controller) == ("no_feasible_point", np.inf, None)
    assert "abscissa 2.1" in result.message
    assert "Raise the order" in result.message


@pytest.mark.parametrize("objective", ["hinf", "h2", "abscissa", "stabilize"])
def test_a_hidden_mode_is_named_before_any_search(objective):
    plant = bl.Plant(np.diag([3.0, -1]), [1, 1], [0, 1], [1, 1], [1, 1])
    result = bl.synthesize(plant, 2, objective)
    assert (result.status, result.iterations) == ("no_feasible_point", 0)
    assert "mode at 3 is uncontrollable" in result.message


@pytest.mark.parametrize("objective", ["abscissa", "stabilize"])
def test_poles_on_the_axis_are_not_stable(objective):
    A, B, C, _ = bl.tf(1, [1, 0, 2, 0, 0])
    assert not bl.synthesize(bl.Plant(A, B, B, C, C), objective=objective, starts=2).feasible


def test_a_list_means_the_worst_case():
    plants = [bl.plants.mass_spring(2, stiffness=k) for k in (0.5, 2.0)]
    result = bl.synthesize(plants, starts=2)
    norms = [control.linfnorm(loop(plant, result))[0] for plant in plants]
    assert result.value == pytest.approx(max(norms), rel=1e-6)


@pytest.mark.parametrize("interrupt", [False, True])
def test_a_stop_ends_the_search_of_the_orders_with_the_best_so_far(interrupt):
    seen = []

    def stop_soon(progress):
        seen.append(progress.iteration)
        if len(seen) > 40 and interrupt:
            raise KeyboardInterrupt
        return len(seen) > 40

    result = bl.synthesize([CHAIN, bl.plants.mass_spring(2, stiffness=3)], 3, callback=stop_soon)
    assert result.stopped_by == ("interrupt" if interrupt else "callback")
    assert seen == sorted(seen) and len(seen) < 45
    assert (result.status, result.controller.nstates) == ("feasible", 3)
    assert control.linfnorm(loop(CHAIN, result))[0] <= result.value * (1 + 1e-6)


def test_the_time_limit_covers_all_orders():
    result = bl.synthesize(CHAIN, 6, time_limit=0.01)
    assert "stopped by the time limit" in result.message
    assert result.options["time_limit"] == 0.01


def test_a_warm_start_skips_the_orders_below_it():
    first, orders = bl.synthesize(CHAIN, 1, starts=1), set()
    options = {"starts": 1, "callback": lambda progress: orders.add(len(progress["AK"]))}
    options |= {"method": "bfgs", "max_iterations": 10}
    assert bl.synthesize(CHAIN, 2, warm_start=first, **options).value <= first.value * (1 + 1e-9)
    assert orders == {1, 2}


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("HE1.mat",), {}, "load_plant"),
        (([],), {}, "needs a Plant"),
        (([CHAIN, CART],), {}, "must agree"),
        ((CHAIN, -1), {}, "whole number"),
        ((CHAIN, 0, "h3"), {}, "choose from"),
        ((CHAIN, 1), {"controller": bl.controllers.pid(1, 2)}, "own order"),
        ((CHAIN,), {"controller": bl.controllers.pid(1, 1)}, "nu×ny"),
        ((CHAIN,), {"controller": bl.controllers.pid(1, 2, dt=1)}, "sample time"),
        ((CHAIN, 1), {"start": 3}, "starts"),
        ((bl.Plant(1, [], 1, [], 1),), {}, "no channel"),
    ],
)
def test_mistakes_are_named(arguments, options, cause):
    with pytest.raises(bl.BmilangError, match=cause):
        bl.synthesize(*arguments, **options)
