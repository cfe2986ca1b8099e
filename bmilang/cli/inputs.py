"""From the words of a command line to problems, controllers and options."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.linalg

from bmilang._extras import require
from bmilang._paths import as_path
from bmilang.cli.plants import PLANT_FLAGS, read_plant
from bmilang.design.controllers import structures as controllers
from bmilang.driver.options import Options
from bmilang.driver.problem import Problem
from bmilang.errors import InputError
from bmilang.io.formats.reading import located
from bmilang.io.problems.model_files import run_model, run_structure
from bmilang.io.problems.problem_files import load_problem
from bmilang.io.result_files import is_saved_result, load_result
from bmilang.io.systems.controller_files import load_controller
from bmilang.language.systems.plant import Plant
from bmilang.numerics.arrays import dense

_CONNECT_SECONDS = 10


def read_model(args: Namespace) -> tuple[Problem, Plant | None]:
    is_python = as_path(args.model).suffix.lower() == ".py"
    if args.plant is not None:
        if not is_python:
            raise InputError(
                f"--plant goes with a Python model, but {args.model} is not a .py file"
            )
        plant = read_plant(args.plant, args)
        return run_model(args.model, plant), plant
    for name in PLANT_FLAGS:
        if getattr(args, name) is not None:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} describes a plant; add --plant FILE, or leave it out")
    return run_model(args.model) if is_python else load_problem(args.model), None


def read_controller(source: str) -> Any:
    return load_result(source) if is_saved_result(source) else load_controller(source)


def controller_structure(args: Namespace, plant: Plant) -> Any:
    """What the flags of ``synth`` ask for; None for the plain controller of the given order."""
    if args.structure is not None:
        others = (args.pid, args.order, args.tau, args.pattern, args.decentralised, args.max_gain)
        if any(others):
            raise InputError("--structure states the whole controller; leave out its other flags")
        return run_structure(args.structure, plant)
    if args.pid and args.order:
        raise InputError("a PID has an order of its own; give --pid or --order, not both")
    if args.order == "full" and (args.pattern is not None or args.decentralised or args.max_gain):
        raise InputError("--order full has no structure or bounds; give the order as a number")
    if args.tau and not args.pid:
        raise InputError("--tau is the filter time constant of a PID; add --pid")
    if args.pattern is not None and args.decentralised:
        raise InputError("give --pattern or --decentralised, not both")
    common: dict[str, Any] = {"dt": plant.dt}
    if args.max_gain:
        common["bounds"] = (-args.max_gain, args.max_gain)
    if args.pattern is not None:
        with located("--pattern"):
            pattern = load_controller(args.pattern)
            if not pattern._diagram.is_static:
                raise InputError("this is a system with states; give one matrix of ones and zeros")
            common["pattern"] = dense(pattern.D)
    if args.decentralised:
        nu, ny = map(sum, zip(*args.decentralised, strict=True))
        if (nu, ny) != (plant.nu, plant.ny):
            raise InputError(
                f"the blocks of --decentralised add up to {nu}x{ny}, but the plant has "
                f"{plant.nu} controls and {plant.ny} measurements"
            )
        if not args.pid:
            return controllers.decentralised(args.decentralised, args.order, **common)
        common["pattern"] = scipy.linalg.block_diag(*map(np.ones, args.decentralised))
    if args.pid:
        return controllers.pid(plant.nu, plant.ny, tau=args.tau, **common)
    if common.keys() == {"dt"}:
        return None
    return controllers.fixed_order(plant.nu, plant.ny, args.order, **common)


def solve_options(args: Namespace) -> dict[str, Any]:
    """Each flag that is named like an option of a solve; `chosen_workers` reads ``--workers``."""
    names = {option.name for option in fields(Options)} - {"workers"}
    options = {name: value for name, value in vars(args).items() if name in names}
    warm_start = None if args.warm_start is None else load_result(args.warm_start)
    return options | {"eliminate": not args.no_eliminate, "warm_start": warm_start}


@contextmanager
def chosen_workers(args: Namespace) -> Iterator[Any]:
    """The number of ``--workers``, or a client of the ``--scheduler``."""
    if args.scheduler is None:
        yield args.workers
        return
    if args.workers is not None:
        raise InputError("give --workers or --scheduler, not both")
    if not args.scheduler.strip():
        raise InputError("--scheduler needs an address, such as tcp://host:8786")
    distributed = require("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(args.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler at {args.scheduler} ({error})") from error
    with client:
        if not client.nthreads():
            raise InputError(f"the Dask scheduler at {args.scheduler} has no workers; start some")
        yield client
