"""Every formulation of one design problem, by every method, side by side."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmilang.compiler.evidence.base import beats
from bmilang.design.analysis.comparison import Comparison, Row
from bmilang.design.cases import uncertainty_of, with_values
from bmilang.design.synthesis import formulations
from bmilang.driver.options import Options
from bmilang.driver.running.monitor import INTERRUPTED, Monitor
from bmilang.driver.running.workers import run_tasks
from bmilang.driver.solve import plain_arithmetic
from bmilang.errors import InputError, ModelError, TooLargeError
from bmilang.language.measures.loop import LARGEST_PROVED
from bmilang.language.systems.plant import Plant
from bmilang.numerics.arrays import is_sparse
from bmilang.numerics.clock import OutOfTime, set_up_until
from bmilang.numerics.hinf.full_order import full_order_optimum

BMI, ELIMINATED, LYAPUNOV_FREE = "BMI", "BMI, eliminated", "Lyapunov-free"

_NONSMOOTH = ("descent", "linesearch", "bundle", "bfgs", "mds")
_LINEUP = (
    *((BMI, method) for method in ("interior", *_NONSMOOTH)),
    (ELIMINATED, "auto"),
    *((LYAPUNOV_FREE, method) for method in ("auto", *_NONSMOOTH, "kkt fom1", "kkt fom2")),
)
_FORMULATIONS = {
    "hinf": (formulations.bounded_real, formulations.hinf),
    "abscissa": (formulations.abscissa_bmi, formulations.abscissa),
}
# A fixed, modest speed, so that the same rows run on every machine.
_OPERATIONS_A_SECOND = 1e10
# Rows that crawl would always use up their time limit, and their answer would depend on the
# machine. They get two starts, each of this many iterations for every second of the limit.
_ITERATIONS_A_SECOND = {
    (BMI, "descent"): 6,
    (BMI, "linesearch"): 6,
    (BMI, "bundle"): 6,
    (BMI, "bfgs"): 60,
    (BMI, "mds"): 6,
    (LYAPUNOV_FREE, "mds"): 12,
}
_FEWEST_ITERATIONS = 30


def compare(
    plant: Plant,
    objective: str = "hinf",
    *,
    methods: str | Iterable[str] | None = None,
    time_limit: float | None = 10,
    seed: int = 0,
    workers: Any = None,
    callback: Callable[[Row], Any] | None = None,
) -> Comparison:
    """Design a static gain by each method: on the BMI, with elimination, and with no P at all.

    Ctrl-C returns the rows so far.

    Parameters
    ----------
    plant : Plant
    objective : str
        ``hinf``, or ``abscissa``, which in discrete time is the spectral radius.
    methods : str or list of str, optional
        Run only these, such as ``["auto", "bundle", "kkt fom1"]``; ``kkt`` is both its variants.
    time_limit : float or None
        Seconds for each row. A row is not started if one iteration would take longer. The slow
        rows (first-order methods on the BMI, and ``mds``) get two starts and a number of
        iterations in proportion to it; with None they get the defaults of `Problem.solve`.
    seed : int
    workers : int or Dask client, optional
        Processes for the rows. Only a row that meets its time limit can depend on them.
    callback : function, optional
        Called with each `Row` when it is done.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> plant = bl.Plant(A=1, B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]])
    >>> [row.form for row in bl.compare(plant, methods="auto", workers=1)]
    ['BMI, eliminated', 'Lyapunov-free']
    """
    if not isinstance(plant, Plant):
        raise InputError(f"compare needs a Plant, such as load_plant returns, not {plant!r:.60}.")
    if uncertain := uncertainty_of(plant):
        raise InputError(f"compare needs a plant of numbers, but {uncertain[0].name} is uncertain.")
    plant = with_values(plant)
    if objective not in tuple(_FORMULATIONS):
        raise InputError(f"{objective!r} is no objective to compare; choose hinf or abscissa.")
    # Bad options are refused here, once, and not in every row.
    Options(seed=seed, time_limit=time_limit, workers=workers, callback=callback)
    limit = time_limit or math.inf
    lineup = _lineup(objective, methods)
    trials = [_Trial(plant, objective, form, method, limit, seed) for form, method in lineup]
    rows: list[Row] = []
    bound, monitor = None, Monitor()
    with suppress(KeyboardInterrupt):
        bound = _lower_bound(plant, limit) if objective == "hinf" else None
        with closing(run_tasks(trials, workers, monitor, len(trials))) as deliveries:  # type: ignore[type-var]
            for trial, (row, _, loss) in zip(trials, deliveries, strict=False):
                rows.append(row or replace(trial.blank_row, message=f"It failed: {loss}."))
                if callback:
                    callback(rows[-1])
    if bound and any(beats(row.recomputed, bound) for row in rows):
        bound = None
    return Comparison(plant.name or "plant", objective, tuple(rows), bound, plant.dt)


def _lineup(objective: str, methods: str | Iterable[str] | None) -> list[tuple[str, str]]:
    names = {method: {method, method.split()[0]} for _, method in _LINEUP}
    if methods is None:
        return [entry for entry in _LINEUP if objective == "hinf" or "kkt" not in names[entry[1]]]
    wanted = [methods] if isinstance(methods, str) else list(methods)
    known = sorted(set().union(*names.values()))
    if not wanted or any(method not in known for method in wanted):
        raise InputError(f"methods is {wanted!r}; choose one or more of {', '.join(known)}.")
    return [(form, method) for form, method in _LINEUP if names[method].intersection(wanted)]


def _lower_bound(plant: Plant, time_limit: float) -> float | None:
    # It costs about as much as sixty Schur forms of order 2 nx.
    if 60 * 25 * (2 * plant.nx) ** 3 > _OPERATIONS_A_SECOND * min(time_limit, 600):
        return None
    failures = np.linalg.LinAlgError, OutOfTime
    with plain_arithmetic(), set_up_until(time.time() + time_limit), suppress(*failures):
        return float(full_order_optimum(*plant._matrices()[:8], discrete=bool(plant.dt)))
    return None


@dataclass(frozen=True)
class _Trial:
    """The task that makes one row. It builds its own problem, so no row starts from another's K."""

    plant: Plant
    objective: str
    form: str
    method: str
    time_limit: float
    seed: int

    @property
    def blank_row(self) -> Row:
        plant, is_norm = self.plant, self.objective == "hinf"
        gains = plant.nu * plant.ny
        if self.form == LYAPUNOV_FREE:
            block = min(plant.nw, plant.nz) if is_norm else plant.nx
            return Row(self.form, self.method, gains, block)
        block = plant.nx * (2 if plant.dt else 1) + is_norm * (plant.nw + plant.nz)
        return Row(self.form, self.method, gains + plant.nx * (plant.nx + 1) // 2 + 1, block)

    def __call__(self, monitor: Monitor) -> Row:
        try:
            self._require_time()
            return self._solve(monitor)
        except TooLargeError as error:
            return replace(self.blank_row, status="too_large", message=str(error))
        except ModelError as error:
            return replace(self.blank_row, status="not_applicable", message=str(error))
        except Exception as error:
            return replace(self.blank_row, message=f"It failed: {error!r}.")

    def _solve(self, monitor: Monitor) -> Row:
        with_matrix, without = _FORMULATIONS[self.objective]
        problem = (without if self.form == LYAPUNOV_FREE else with_matrix)(self.plant)
        method, _, variant = self.method.partition(" ")
        result = problem.solve(
            method,
            variant=variant or None,
            seed=self.seed,
            time_limit=self.time_limit,
            workers=1,
            callback=lambda _: monitor.should_stop(),
            **self._budget(),
        )
        # A solve absorbs Ctrl-C, which is meant for the whole table.
        if result.stopped_by == INTERRUPTED:
            monitor.stopped = INTERRUPTED
        return replace(
            self.blank_row,
            value=result.value,
            recomputed=self._recompute(result["K"]),
            iterations=result.iterations,
            seconds=result.seconds,
            status=result.status,
            message=result.message,
        )

    def _budget(self) -> dict[str, Any]:
        pace = _ITERATIONS_A_SECOND.get((self.form, self.method))
        if pace is None or self.time_limit == math.inf:
            return {}
        return {"starts": 2, "max_iterations": max(int(pace * self.time_limit), _FEWEST_ITERATIONS)}

    def _recompute(self, K: Any) -> float:
        direct = _FORMULATIONS[self.objective][1](self.plant)
        (gain,), measure = direct.variables(), direct._model.cost
        assert measure is not None
        with plain_arithmetic():
            return float(measure._evaluate({gain: K}))

    def _require_time(self) -> None:
        if self._operations() > _OPERATIONS_A_SECOND * self.time_limit:
            raise TooLargeError(
                f"With {self.plant.nx:,} states, one iteration would outlast the time limit of "
                f"{self.time_limit:g} s."
            )

    def _operations(self) -> float:
        """Roughly what one iteration costs, with the start and the check that it needs."""
        plant, row = self.plant, self.blank_row
        n, block = row.variables, row.block_size
        if self.form == LYAPUNOV_FREE:
            if self.method == "auto" and is_sparse(plant.A) and plant.nx > LARGEST_PROVED:
                return 0.0  # the search is on a projection
            return (500 + 100 * n * (self.method == "mds")) * plant.nx**3
        step = {
            "auto": 0,
            "interior": 2 * n**3 + 4 * n**2 * block**2,
            "mds": 30 * n * block**3 + 1000 * n**2,
            "bfgs": 1000 * n**2,
        }
        return 1000 * plant.nx**3 + 100 * block**3 + step.get(self.method, 0)
