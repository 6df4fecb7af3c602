"""People report what they do, perhaps falsely; an authority forms beliefs and sets policy.

`TYPES` maps the nine behavioural types, "T1" to "T9", to their (status, message).
"""

from .beliefs import Beliefs, receiver
from .frontier import Frontier, tolerance
from .joint import Equilibrium, equilibrium
from .loop import Runs, reporting_loop
from .pooling import Mixing, mixing
from .senders import TYPES, bayes, deception, strategy
from .threshold import Thresholds, thresholds

__all__ = [
    "TYPES",
    "Beliefs",
    "Equilibrium",
    "Frontier",
    "Mixing",
    "Runs",
    "Thresholds",
    "bayes",
    "deception",
    "equilibrium",
    "mixing",
    "receiver",
    "reporting_loop",
    "strategy",
    "thresholds",
    "tolerance",
]
