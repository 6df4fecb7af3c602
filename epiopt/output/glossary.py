"""What a report says of a check that has no detail of its own."""

_WITHIN = "each state and output keeps to its range"
_FIRST_ORDER = "the first-order conditions of an optimum hold"
_TESTED = {
    "ranges": _WITHIN,
    "ranges in every draw": _WITHIN,
    "ranges of cycles": _WITHIN,
    "total": "the compartments keep their sum",
    "controls": "each choice keeps to its bounds, levels, windows and rate",
    "stationarity": _FIRST_ORDER,
    "optimality": _FIRST_ORDER,
    "first-order gain": "the most that the linearised problem could still gain",
    "natural residual": "each condition holds, relative to its terms",
    "relative distance": "each condition holds, relative to its steepness",
    "eigenvalues": "they agree with those of the equations as written",
    "count of unstable eigenvalues": "it changes only at the listed points",
    "neighbours": "no small change of the design does better",
}


def explained(check: dict[str, str]) -> str:
    return check["detail"] or _TESTED.get(check["name"], "")
