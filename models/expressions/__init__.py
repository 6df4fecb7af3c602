"""The language of formulas: one tree, the functions that it may call, and the ways from text and Python to it."""

from .atoms import ATOMS, Over, Smoothness, evaluate
from .formulas import Constraint, Expression, in_order, influenced, reach, smoothness, text_of
from .nodes import ONE, ZERO, Call, Name, Node, Number, Product, Sum
from .parse import NAME

__all__ = [
    "ATOMS", "NAME", "ONE", "ZERO", "Call", "Constraint", "Expression", "Name", "Node", "Number", "Over", "Product",
    "Smoothness", "Sum", "evaluate", "in_order", "influenced", "reach", "smoothness", "text_of",
]  # fmt: skip
