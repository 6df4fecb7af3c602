"""The reproduction numbers of the SVEAIR model, and its rate of vaccination for herd immunity."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...models.errors import InputError
from ...models.model import Model


@dataclass(frozen=True)
class Thresholds:
    """The reproduction numbers of `sveair` at the start, and what herd immunity takes.

    Attributes:
        R0: The basic reproduction number.
        Rc: That at the long-run coverage.
        Rcov: That at the present coverage.
        Reff: The effective one.
        herd_immunity_rate: The psi, per day, above which Rc < 1; infinite if there is none.
        note: A sentence that says why.
    """

    R0: float
    Rc: float
    Rcov: float
    Reff: float
    herd_immunity_rate: float
    note: str


def thresholds(model: Model) -> Thresholds:
    """The paper's equations 5 and 16, extended to any chi, and the numbers at the model's initial state.

    Args:
        model: `sveair`, with any parameters.

    Returns:
        The reproduction numbers, and the rate of vaccination for herd immunity.

    Raises:
        InputError: If the model is another.
    """
    if not isinstance(model, Model) or model.name != "sveair":
        raise InputError("model", "these formulas are those of sveair; `reproduction_number` serves other models.")
    values = model.values_at_start() | dict(zip(model.states, model.initial_state().tolist(), strict=True))
    for name, formula in model.definitions.items():
        values[name] = formula.value(values)
    R0, eta = values["R0"], values["eta"]
    nobody, everybody = R0 * (1 - eta), R0 * (1 - values["delta"]) * (1 - values["chi"] * eta)
    if everybody >= 1:
        rate = math.inf
        note = f"No rate of vaccination gives herd immunity: with everyone vaccinated, Rc is {everybody:.4g}."
        note += f" With nobody vaccinated it is {nobody:.4g}, since masks then protect more people." * (nobody < 1)
    elif nobody <= 1:
        rate, note = 0.0, f"No vaccination is needed: without it, Rc is {nobody:.4g}."
    else:
        rate = values["mu"] * (nobody - 1) / (1 - everybody)
        note = f"In the long run, Rc is below 1 if psi is above {rate:.4g} a day."
    return Thresholds(R0, values["Rc"], values["Rcov"], values["Reff"], rate, note)
