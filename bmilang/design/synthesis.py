"""minimal"""

from dataclasses import replace

from bmilang.driver.problem import Problem
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.objectives import Minimize
from bmilang.language.statespace import gain
from bmilang.language.variable import Variable


def synthesize(plant, order=0, objective="hinf", **options):
    K = Variable((plant.nu, plant.ny), name="K")
    result = Problem(Minimize(hinf_norm(plant.close(K)))).solve(**options)
    return replace(result, controller=gain(result[K], plant.dt))
