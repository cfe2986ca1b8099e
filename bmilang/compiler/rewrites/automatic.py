"""The rewrites that ``auto`` tries, in order. A new one is a file beside this, and a line here."""

from bmilang.compiler.rewrites.bound_decay import BoundDecay
from bmilang.compiler.rewrites.centre_radius import CentreRadius
from bmilang.compiler.rewrites.chain import Rewrite
from bmilang.compiler.rewrites.change_variables.restatements.compliance import RemoveStates
from bmilang.compiler.rewrites.change_variables.restatements.descriptor import NameDescriptorMatrix
from bmilang.compiler.rewrites.change_variables.restatements.volume import BoundVolume
from bmilang.compiler.rewrites.change_variables.rewrite import ChangeVariables
from bmilang.compiler.rewrites.delta_form import DeltaForm
from bmilang.compiler.rewrites.eliminate_lyapunov import EliminateLyapunov
from bmilang.compiler.rewrites.fix_scalars import FixScalars
from bmilang.compiler.rewrites.homogeneous import DropSizes, FixMultiplier
from bmilang.compiler.rewrites.linearise_controller.rewrite import LineariseController
from bmilang.compiler.rewrites.presolve.solve_equalities import SolveEqualities
from bmilang.compiler.rewrites.remove_levels import RemoveLevels

# What follows sees the products that an equality has only named.
FIRST: tuple[type[Rewrite], ...] = (SolveEqualities,)
# These use the structure of matrix inequalities; ``eliminate=False`` leaves them out.
STRUCTURAL: tuple[type[Rewrite], ...] = (
    FixMultiplier,
    DropSizes,
    RemoveStates,
    NameDescriptorMatrix,
    BoundVolume,
    ChangeVariables,
    EliminateLyapunov,
    LineariseController,
    FixScalars,
)
FOR_AUTO: tuple[type[Rewrite], ...] = (RemoveLevels, DeltaForm)
# Without these, a method that was asked for by name would solve another problem, or stop too soon.
FOR_ALL: tuple[type[Rewrite], ...] = (BoundDecay, CentreRadius)
