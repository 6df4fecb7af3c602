"""Names for the loose forms in which the public functions take their input. The reference explains each from here."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from numpy.typing import ArrayLike

from .bounds import Bounds
from .compiled import Array
from .expressions import Constraint, Expression
from .integration.curves import Schedule
from .parameters import Parameter


class _Sparse(Protocol):
    def tocsr(self) -> object: ...


#: Text such as `"beta*S*I"`, a number, a Python function whose arguments are named after what it uses, or a formula
#: read back from a model or a problem.
Formula = str | float | Callable[..., object] | Expression

#: A comparison such as `"I <= 0.1"`, as text or a Python function, or a list of them.
Comparisons = str | Callable[..., object] | Iterable[str | Callable[..., object] | Constraint]

#: A pair `(low, high)`, a mapping with any of `min`, `max` and `guess`, or a `Bounds`. An end may be infinite.
BoundsLike = Sequence[float | str] | Array | Mapping[str, float | str | None] | Bounds

#: A number, a formula of time and other parameters, a `Schedule`, or a mapping of a schedule's arguments.
ValueLike = Formula | Schedule | Mapping[str, object]

#: A `ValueLike`, or a `Parameter` that gives its meaning too. With groups, also a list with a value for each.
ParameterLike = ValueLike | Parameter | Sequence[ValueLike] | ArrayLike

#: A number or a formula of parameters. With groups, also a list with one for each.
InitialLike = Formula | Sequence[Formula] | Array

#: A square matrix: nested lists, an array, or a sparse matrix of SciPy's.
MatrixLike = ArrayLike | _Sparse

#: A date, as an object or as text, or a number where the times are numbers.
Moment = str | float | datetime.date

#: The name of a built-in scenario, the path of a TOML file or of an earlier result, or a scenario as a dictionary.
ScenarioLike = str | os.PathLike[str] | Mapping[str, object]
