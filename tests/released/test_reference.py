"""The reference is made from docstrings and annotations, so every public name must have them."""

import functools
import inspect
import re
from pathlib import Path
from typing import Any

import epiopt

PINS = Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()
PROPERTIES = (property, functools.cached_property)


def public():
    """Each pinned class, function, method and property, by its name."""
    for name in filter(re.compile(r"epiopt(\.\w+)+").fullmatch, PINS):
        thing = functools.reduce(lambda owner, part: getattr(owner, part, None), name.split(".")[1:], epiopt)
        if inspect.isclass(thing) or inspect.isfunction(thing) or isinstance(thing, PROPERTIES):
            yield name, thing


def docstring(name):
    """That of a function; of a class and its bases; or of a member, from the nearest class that explains it."""
    *path, last = name.split(".")[1:]
    owner = functools.reduce(getattr, path, epiopt)
    if inspect.isclass(owner):
        return next(filter(None, (vars(base)[last].__doc__ for base in owner.__mro__ if last in vars(base))), "")
    thing = getattr(owner, last)
    return "\n".join(each.__doc__ or "" for each in getattr(thing, "__mro__", [thing]))


def faults(thing, text):
    if not text.strip():
        yield "no docstring"
    made_by_verbs = inspect.isclass(thing) and issubclass(thing, epiopt.Result)
    if not callable(thing) or made_by_verbs or thing is epiopt.EpioptError:
        return
    signature = inspect.signature(thing)
    arguments = [argument for argument in signature.parameters.values() if argument.name != "self"]
    for argument in arguments:
        if not re.search(rf"(?m)^ +\**{argument.name}: \S", text):
            yield f"{argument.name} is not explained"
        if argument.annotation in (Any, "Any", argument.empty):
            yield f"{argument.name} has no type"
    if signature.return_annotation in (Any, "Any"):
        yield "the result has no type"
    if arguments and inspect.isfunction(thing) and "Returns:" not in text:
        yield "the result is not explained"


def test_every_public_name_explains_and_types_its_arguments_and_its_result():
    names = dict(public())
    assert {"epiopt.run", "epiopt.ocp.Problem", "epiopt.ocp.Solution.peak"} <= names.keys()
    assert not [f"{name}: {fault}" for name, thing in names.items() for fault in faults(thing, docstring(name))]


def test_a_vague_function_is_found_out():
    def vague(amount: Any, unit: str) -> Any: ...

    assert list(faults(vague, "Args:\n    unit: Of time.")) == [
        "amount is not explained",
        "amount has no type",
        "the result has no type",
        "the result is not explained",
    ]
