"""From words to an exit code."""

from __future__ import annotations

import atexit
import gc
import importlib.util
import os
import sys
from collections.abc import Sequence

from .failure import fail
from .grammar import UsageError, parser

_YOUNG = 20_000  # new objects between collections; imports make about 300,000, and nearly all of them last
_MIDDLE = 30  # such collections before their survivors are looked at again, so that a short run never does
_UNUSED = ("f2py", "testing")  # parts of numpy that SciPy imports by `from numpy import *`, in a tenth of a second


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    # The matrices here are small: threads in the linear algebra cost time and would crowd a sweep's workers.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if arguments is None:
        _spare_the_collector()
    try:
        try:
            top = parser()
            options = top.parse_args(words)
            if options.command is None:
                top.print_help()
                return 0
            from .commands import execute

            if arguments is None:
                _put_off_unused_imports()
            code = execute(options)
        except UsageError as error:
            code = fail("invalid", str(error), "--json" in words)
        except KeyboardInterrupt:
            code = fail("interrupted", "Stopped by Ctrl-C.", "--json" in words)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return code


def _spare_the_collector() -> None:
    """In a process of our own, look for cycles less often, and not at all as it ends."""
    gc.set_threshold(_YOUNG, _MIDDLE)
    atexit.register(gc.freeze)


def _put_off_unused_imports() -> None:
    """In a process of our own, let these modules load only when something looks inside them."""
    import numpy

    for name in _UNUSED:
        full = f"numpy.{name}"
        if full not in sys.modules and (spec := importlib.util.find_spec(full)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[full] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
