"""Sphinx's settings for the manual. `make docs` builds it into build/docs.

The hooks shape the reference: it shows what tests/released/surface.txt pins, with types as the source writes them.
"""

import functools
import inspect
import re
from pathlib import Path

from sphinx.ext.napoleon import GoogleDocstring
from sphinx.pycode import ModuleAnalyzer

import epiopt
from epiopt.models import accepted

project, release, author = "epiopt", epiopt.__version__, "the epiopt maintainers"
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "epiopt"
html_static_path, html_css_files = ["static"], ["manual.css"]
default_role = "literal"  # Docstrings mark code with single backquotes, as the pages do.
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Resolved, an alias such as Formula is a long union; `add_types` keeps its name.
napoleon_use_ivar = True
smartquotes_action = "D"  # Dashes only: quoted words are values that readers copy.
toc_object_entries_show_parents = "hide"

PINS = set((Path(__file__).parents[1] / "tests/released/surface.txt").read_text(encoding="utf-8").splitlines())


def pinned(name):
    return functools.reduce(getattr, name.split(".")[1:], epiopt)


# Each public class, and the name under which it is public.
CLASSES = {
    thing: name
    for name in sorted(PINS)
    if re.fullmatch(r"epiopt(\.[a-z]+)*\.[A-Z]\w+", name) and inspect.isclass(thing := pinned(name))
}


def members_of(cls):
    return {pin.rpartition(".")[2] for pin in PINS if pin.rpartition(".")[0] == CLASSES[cls]}


def bases_of(cls):
    return [base for base in cls.__mro__[1:] if base.__module__.startswith("epiopt")]


def function_of(member):
    return getattr(member, "fget", None) or getattr(member, "func", member)


def choose_members(app, what, name, thing, options, lines):
    """A class shows the public methods and properties that it explains itself, or has from an internal base."""
    if what != "class":
        return
    hidden = [base for base in bases_of(thing) if base not in CLASSES]
    public = [base for base in bases_of(thing) if base in CLASSES]
    own = [thing, *(base for base in hidden if not any(issubclass(other, base) for other in public))]
    shown, wanted = {}, members_of(thing)
    for short, member in (pair for cls in own for pair in vars(cls).items()):
        if short in wanted and inspect.isfunction(function := function_of(member)) and function.__doc__:
            shown.setdefault(short, "automethod" if function is member else "autoproperty")
    if public and (inherited := sorted(members_of(public[0]) - shown.keys())):
        rest = "" if hasattr(thing, "tolerance") else ", and has its " + ", ".join(f"``{n}``" for n in inherited)
        place = next((k for k, line in enumerate(lines) if line.startswith(":")), len(lines))
        lines[place:place] = ["", f"It extends :class:`{CLASSES[public[0]]}`{rest}.", ""]
    for short in sorted(shown, key=shown.get, reverse=True):
        lines += ["", f".. {shown[short]}:: {name}.{short}", ""]


def keep_colons(app, what, name, thing, options, lines):
    """Where napoleon would take the words before a colon for a type, give it an empty one."""
    for k, line in enumerate(lines):
        if k > 0 and lines[k - 1] == "Returns:":
            lines[k] = re.sub(r"^( *)(?=\S)", r"\1: ", line)


def plain_properties(app, what, name, thing, options, lines):
    """A property's docstring is prose, in which napoleon would find a type too."""
    if what == "property":
        lines[:] = [*inspect.getdoc(function_of(thing)).splitlines(), ""]


def inherit_arguments(app, what, name, thing, options, lines):
    """A class that takes the arguments of its bases explains those too."""
    if what != "class" or issubclass(thing, epiopt.Result | Exception):
        return
    for base in bases_of(thing):
        text = str(GoogleDocstring(inspect.cleandoc(base.__doc__ or ""), app.config))
        for entry, argument in re.findall(r"(?m)^(:param (\w+):.*(?:\n +.+)*)", text):
            explained = any(line.startswith(f":param {argument}:") for line in lines)
            if argument in inspect.signature(thing).parameters and not explained:
                last = next((k for k, line in enumerate(lines) if line.startswith(":raises")), len(lines))
                lines[last:last] = entry.splitlines()


def linked(kind, owner):
    """A type with its classes' names in full, since several packages have a Method or a Problem."""

    def in_full(word):
        thing = getattr(inspect.getmodule(owner), word[0], None)
        if not (inspect.isclass(thing) and thing.__module__.startswith("epiopt")):
            return word[0]
        return "~" + CLASSES.get(thing, f"{thing.__module__}.{thing.__name__}")

    return re.sub(r"(?<![.\w])[A-Z]\w+", in_full, kind)


def add_types(app, what, name, thing, options, lines):
    """Give each argument and attribute the type that its annotation names."""
    if what not in ("class", "exception", "function", "method"):
        return
    owners = [*reversed(thing.__mro__), thing.__init__] if inspect.isclass(thing) else [thing]
    types = {key: kind for owner in owners for key, kind in getattr(owner, "__annotations__", {}).items()}
    lines[:] = [line for line in lines if not line.startswith(":vartype")]  # napoleon's, which are resolved
    for k, line in reversed(list(enumerate(lines))):
        if entry := re.match(r":(param|ivar) ([\\*]*(\w+)):", line):
            field = "type" if entry[1] == "param" else "vartype"
            kind = re.sub(r"^ClassVar.(.*).$", r"\1", types.get(entry[3], ""))
            lines[k:k] = [f":{field} {entry[2]}: {linked(kind, thing)}"] if kind else []


def explain_aliases(app, what, name, thing, options, lines):
    if thing is epiopt:
        lines += ["", "The types of arguments use these names for what is accepted.", ""]
        for (_, alias), words in ModuleAnalyzer.for_module(accepted.__name__).find_attr_docs().items():
            lines += [f".. py:class:: {alias}", "   :module:", "", *(f"   {line}" for line in words), ""]


def shape_signature(app, what, name, thing, options, signature, returned):
    """A function shows the type of its result. A result shows no constructor, since only verbs make one."""
    if what in ("function", "method") and not hasattr(thing, "__wrapped__"):
        return signature, linked(thing.__annotations__["return"], thing)
    return ("", None) if what == "class" and issubclass(thing, epiopt.Result) else None


def skip_members(app, what, name, thing, skip, options):
    """`choose_members` lists those of a class. A subpackage has a section of its own."""
    return True if what != "module" or inspect.ismodule(thing) else None


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before napoleon
    for hook in (plain_properties, inherit_arguments, add_types, choose_members, explain_aliases):
        app.connect("autodoc-process-docstring", hook, priority=600)  # after napoleon
    app.connect("autodoc-process-signature", shape_signature)
    app.connect("autodoc-skip-member", skip_members)
