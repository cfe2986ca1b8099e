"""From a file and the flags that describe it to a plant."""

import os
from argparse import Namespace
from contextlib import suppress

from bmilang._paths import as_path
from bmilang.design.analysis.check import loop_gain
from bmilang.design.synthesis.mixed_sensitivity import mixed_sensitivity
from bmilang.errors import InputError
from bmilang.io.formats.columns import parse_columns
from bmilang.io.formats.detect import is_pasted, read_entries
from bmilang.io.formats.reading import located
from bmilang.io.responses.frd import frd
from bmilang.io.responses.response_files import holds_response
from bmilang.io.result_files import is_saved_result, load_result
from bmilang.io.systems.controller_files import load_controller
from bmilang.io.systems.plant_files import load_plant, stem
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace

WEIGHTS = ("w1", "w2", "w3")
_OF_RESPONSE = ("unit", "columns", "integrators", "unstable_poles", "stabilised_by")
PLANT_FLAGS = ("ncon", "nmeas", "dt", "struct", *WEIGHTS, *_OF_RESPONSE)


def read_plant(source: str, args: Namespace) -> Plant:
    weights = [_system(args, flag) for flag in WEIGHTS]
    is_weighted = any(W is not None for W in weights)
    if _is_response(source, args):
        plant = _of_response(source, args, is_weighted)
    else:
        plant = load_plant(source, ncon=args.ncon, nmeas=args.nmeas, dt=args.dt, struct=args.struct)
    if not is_weighted:
        return plant
    weighted = mixed_sensitivity(loop_gain(plant), *weights)
    weighted.name = plant.name
    return weighted


def _is_response(source: str, args: Namespace) -> bool:
    if any(getattr(args, flag) is not None for flag in _OF_RESPONSE):
        return True
    # Whatever is wrong with the file, its reader will say.
    with suppress(InputError, OSError):
        if is_pasted(source) or os.path.isfile(as_path(source)):
            return holds_response(read_entries(source, parse_columns), args.struct)
    return False


def _of_response(source: str, args: Namespace, is_weighted: bool) -> Plant:
    options = {flag: getattr(args, flag) for flag in ("dt", "struct", *_OF_RESPONSE)}
    options["stabilised_by"] = _system(args, "stabilised_by")
    G = frd(source, **options)
    if not is_weighted and None in (args.ncon, args.nmeas):
        raise InputError(
            f"{source} is a measured response with {G.ninputs} inputs and {G.noutputs} outputs; "
            "give weights for its loop (--w1 1 is the plain sensitivity), or split it with --ncon "
            "and --nmeas"
        )
    nmeas = G.noutputs if args.nmeas is None else args.nmeas
    plant = Plant.from_system(G, nmeas, G.ninputs if args.ncon is None else args.ncon)
    plant.name = "" if is_pasted(source) else stem(source)
    return plant


def _system(args: Namespace, flag: str) -> StateSpace | None:
    if (source := getattr(args, flag)) is None:
        return None
    with located(f"--{flag.replace('_', '-')}"):
        if not is_saved_result(source):
            return load_controller(source)
        if (controller := load_result(source).controller) is None:
            raise InputError("this result has no controller; give one from synth")
        return controller
