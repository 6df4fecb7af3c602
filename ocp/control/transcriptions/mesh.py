"""What a method leaves open, settled for one problem: the scheme, the controls' degree and the first mesh."""

from __future__ import annotations

import dataclasses

import numpy as np

from ....models.compiled import Array
from ....models.errors import InputError
from ..bolza import Bolza
from ..methods import Collocation, Method, MultipleShooting
from ..problem import MAX_INTERVALS
from ..simulation import even_mesh, is_stiff, steps_needed

MAX_SUBSTEPS = 8


def chosen(method: Method, form: Bolza) -> Method:
    """Shooting suits a few states without kinks under controls that hold still; collocation all else."""
    if type(method) is not Method:
        return method
    shoot = (
        form.windows
        and not form.system.kinks
        and form.system.states <= 12
        and steps_needed(form) <= max(512, MAX_SUBSTEPS * form.windows)
    )
    system = form.system
    # A control that must follow a constraint between the points at which that is held needs a high degree.
    if (
        not form.windows
        and method.control_degree is None
        and (system.path_uses["u"] & system.equality[: system.paths]).any()
    ):
        return dataclasses.replace(Collocation(**vars(method), degree=5), control_degree=4)
    return (MultipleShooting if shoot else Collocation)(**vars(method))


def control_degree(method: Method, form: Bolza) -> int:
    if form.windows or not form.controls:
        return 0
    if method.control_degree is not None:
        return method.control_degree
    return max(method.degree - 2, min(method.degree - 1, 1)) if isinstance(method, Collocation) else 1


def first_mesh(method: Method, form: Bolza, intervals: int | None = None) -> tuple[Array, int]:
    """The mesh to start on, and its substeps."""
    windows, steps, shooting = form.windows, steps_needed(form), isinstance(method, MultipleShooting)
    if shooting and is_stiff(form) and not (method.intervals or intervals):
        wanted = method.max_intervals // 2
    else:
        needed = steps // MAX_SUBSTEPS if shooting and windows else steps // 4
        wanted = intervals or method.intervals or max(1 if windows else 20, needed if shooting else min(needed, 100))
    count = windows * -(-wanted // windows) if windows else wanted
    if count > MAX_INTERVALS:
        raise InputError("method.intervals", f"whole windows need {count} intervals; the limit is {MAX_INTERVALS}.")
    return even_mesh(form, count), substeps_for(method, form, 2 * steps / count if windows else 4)


def substeps_for(method: Method, form: Bolza, wanted: float) -> int:
    """The substeps to use where `wanted` would do. Multiples of 4 end on the points where path constraints hold."""
    if fixed := getattr(method, "substeps", None):
        return fixed
    unit = 4 if form.system.paths else 1
    return int(min(unit * np.ceil(wanted / unit), MAX_SUBSTEPS))
