"""A model's flow diagram as SVG: compartments in a row, in the order of the flow, and an arrow for each move."""

from __future__ import annotations

import html
import itertools
import re
from collections.abc import Sequence

from .formulas import split_name

_MOST = 16  # compartments; with more, a row is harder to read than the equations
_LABEL = 30  # characters of a rate; a longer one is numbered, and given below
_LETTER, _BOX, _GAP, _RISE = 7.6, 36, 56, 34  # pixels: a letter's width, a box's height, between boxes, of an arc
_SMALL = 14  # pixels, of a rate's letters
_INK = "#333"


def diagram(moves: Sequence[Sequence[str]]) -> str:
    """From (from, to, rate), where an empty end is the outside world. Nothing if there are no moves, or too many."""
    names = _in_order(moves)
    if not 0 < len(names) <= _MOST:
        return ""
    long = [rate for rate in dict.fromkeys(rate for *_, rate in moves) if len(_plain(rate)) > _LABEL]
    labels = {(a, b): f"({long.index(rate) + 1})" if rate in long else _plain(rate) for a, b, rate in moves}
    widths = {name: max(46.0, 10 * len(_plain(name)) + 22) for name in names}
    centres, right = dict[str, float](), 0.0
    for before, name in itertools.pairwise(["", *names]):
        gap = max(_GAP, _LETTER * len(labels.get((before, name), "")) + 24) if before or ("", name) in labels else 4
        centres[name], right = right + gap + widths[name] / 2, right + gap + widths[name]
    canvas = _Canvas(right + 4)
    for name in names:
        canvas.box(centres[name], widths[name], name)
    for (a, b), label in sorted(
        labels.items(), key=lambda move: abs(centres.get(move[0][0], 0) - centres.get(move[0][1], 0)) * all(move[0])
    ):
        if (a, b) in itertools.pairwise(["", *names]):
            canvas.straight(centres[a] + widths[a] / 2 if a else 4, centres[b] - widths[b] / 2, label)
        elif a and b:
            canvas.arc(centres[a], centres[b], label)
        else:
            canvas.stub(centres[a or b], label, leaving=bool(a))
    words = "; ".join(f"{a or 'outside'} to {b or 'outside'}" for a, b, _ in moves)
    legend = "".join(f" ({k}) <code>{html.escape(rate[:300])}</code>" for k, rate in enumerate(long, 1))
    caption = f"Each arrow has the rate at which one person moves; one from outside, the whole inflow.{legend}"
    caption = caption if any(not a for a, *_ in moves) else caption.replace("; one from outside, the whole inflow", "")
    return f'<figure><div class="scroll">{canvas.svg(words)}</div><figcaption>{caption}</figcaption></figure>'


def _in_order(moves: Sequence[Sequence[str]]) -> list[str]:
    """Each compartment follows, where it can, the first one that feeds it."""
    waiting, names = list(dict.fromkeys(end for move in moves for end in move[:2] if end)), list[str]()
    while waiting and len(names) <= _MOST:
        fed = (b for a, b, _ in moves if names and a == names[-1] and b in waiting)
        names.append(next(fed, waiting[0]))
        waiting.remove(names[-1])
    return names


def _plain(formula: str) -> str:
    """With Greek letters, and spaces for its products."""
    greek = re.sub(r"[^\W\d]\w*", lambda name: "_".join([split_name(name[0])[0], *split_name(name[0])[1]]), formula)
    return re.sub(r"\s*(?<!\*)\*(?!\*)\s*", " ", greek).replace("-", "−")


def _set(text: str) -> str:
    return re.sub(r"(?<=\w)_(\w+)", r'<tspan baseline-shift="sub" font-size="75%">\1</tspan>', html.escape(text))


class _Canvas:
    """The boxes stand on the line y = 0. Arcs go forward above it and back below, each clear of those that it spans."""

    def __init__(self, width: float) -> None:
        self.parts: list[str] = []
        self.texts: list[str] = []  # drawn last, over any line that crosses them
        self.left, self.right, self.top, self.bottom = 0.0, width, -_BOX / 2, _BOX / 2
        self._spans: dict[int, list[tuple[float, float, int]]] = {-1: [], 1: []}

    def box(self, centre: float, width: float, name: str) -> None:
        place = f'x="{centre - width / 2:g}" y="{-_BOX / 2:g}" width="{width:g}" height="{_BOX}"'
        self.parts.append(f'<rect {place} rx="6" fill="#e8f2f9" stroke="#0072b2" stroke-width="1.5"/>')
        self._text(centre, 6, _plain(name), 17)

    def straight(self, start: float, end: float, label: str) -> None:
        self._arrow(f"M{start:g} 0H{end - 6:g}", end, 0, 0)
        self._text((start + end) / 2, -8, label)

    def arc(self, start: float, end: float, label: str) -> None:
        side, (low, high) = -1 if end > start else 1, sorted((start, end))
        level = 1 + max((k for left, right, k in self._spans[side] if left < high and right > low), default=0)
        self._spans[side].append((low, high, level))
        shift, edge, reach = -side * max(18 - 4 * level, 6), side * _BOX / 2, side * (_BOX / 2 + _RISE * level)
        self._arrow(
            f"M{start + shift:g} {edge:g}V{reach:g}H{end - shift:g}V{edge + 6 * side:g}", end - shift, edge, -90 * side
        )
        self._text(start + shift - side * (_LETTER * len(label) / 2 + 10), reach - 6, label)
        self.top, self.bottom = min(self.top, reach), max(self.bottom, reach)

    def stub(self, centre: float, label: str, *, leaving: bool) -> None:
        side = 1 if leaving else -1
        edge, far = side * _BOX / 2, side * (_BOX / 2 + _RISE - 10)
        start, end = (edge, far) if leaving else (far, edge)
        self._arrow(f"M{centre:g} {start:g}V{end - 6:g}", centre, end, 90)
        self._text(centre, far + (15 if leaving else -5), label)
        self._spans[side].append((centre - _GAP, centre + _GAP, 1))

    def _arrow(self, path: str, x: float, y: float, angle: float) -> None:
        self.parts.append(f'<path d="{path}" fill="none" stroke="{_INK}" stroke-width="1.3" stroke-linejoin="round"/>')
        self.parts.append(
            f'<path d="M0 0l-9 -4v8z" fill="{_INK}" transform="translate({x:g} {y:g}) rotate({angle:g})"/>'
        )

    def _text(self, x: float, y: float, text: str, size: int = _SMALL) -> None:
        halo = ' stroke="#fff" stroke-width="4" paint-order="stroke"' * (size == _SMALL)
        self.texts.append(f'<text x="{x:g}" y="{y:g}" font-size="{size}"{halo}>{_set(text)}</text>')
        half = _LETTER * len(text) / 2
        self.left, self.right = min(self.left, x - half), max(self.right, x + half)
        self.top, self.bottom = min(self.top, y - size), max(self.bottom, y + 5)

    def svg(self, words: str) -> str:
        width, height = self.right - self.left, self.bottom - self.top + 8
        frame = f'viewBox="{self.left:g} {self.top - 4:g} {width:g} {height:g}" width="{width:g}"'
        # It shrinks on a narrow page, but not below what can be read.
        look = f'style="max-width:100%;min-width:{0.65 * width:.0f}px;background:#fff"'
        letters = 'font-family="serif" font-style="italic" text-anchor="middle"'
        label = f'role="img" aria-label="Flow diagram: {html.escape(words)}"'
        return f"<svg {label} {frame} {look} {letters}>{''.join(self.parts + self.texts)}</svg>"
