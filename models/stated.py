"""What every problem shares: it can state itself in mathematics, for a paper or a notebook."""

from __future__ import annotations

import abc
import html
from collections.abc import Collection, Iterator

from .typesetting.lines import Line, headed, html_of, latex


class Stated(abc.ABC):
    def to_latex(self) -> str:
        """The problem as an `align*` environment, with its model's equations if it has a model. It needs amsmath.

        Returns:
            The LaTeX source. t_f is the last time.
        """
        return latex([*self._lines(), *headed("under", self._equations())], self._start_time)

    @abc.abstractmethod
    def _lines(self) -> Iterator[Line]:
        """The objective, the choices and the constraints."""

    @property
    def _free_names(self) -> Collection[str]:
        """The model's names whose values the problem chooses, estimates or draws."""
        return ()

    @property
    def _start_time(self) -> float:
        return 0.0

    def _equations(self) -> Iterator[Line]:
        from .typesetting.description import equations

        return equations(model, self._free_names) if (model := getattr(self, "model", None)) else iter(())

    def _repr_html_(self) -> str:
        lines = html_of([*self._lines(), *headed("under", self._equations())][:100], self._start_time)
        return f"<p><b>{html.escape(type(self).__name__)}</b></p>{lines}"
