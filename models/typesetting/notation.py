"""The few constructions of mathematical type, in LaTeX and in MathML. Whatever a user wrote stays text in both."""

from __future__ import annotations

import abc
import html
import re
import unicodedata

# Each sign in Unicode and in LaTeX.
SIGNS = {
    "+": ("+", "+"),
    "-": ("−", "-"),
    "*": ("⋅", r"\cdot"),
    "x": ("×", r"\times"),
    " ": ("\u2062", r"\,"),
    "=": ("=", "="),
    "==": ("=", "="),
    "<": ("<", "<"),
    "<=": ("≤", r"\le"),
    ">": (">", ">"),
    ">=": ("≥", r"\ge"),
    "<-": ("←", r"\leftarrow"),
    "~": ("∼", r"\sim"),
    "_|_": ("⟂", r"\perp"),
    ",": (",", ","),
    "and": ("∧", r"\land"),
    "or": ("∨", r"\lor"),
    "not": ("¬", r"\lnot"),
    "integral": ("∫", r"\int"),
    "∑": ("∑", r"\sum"),
}
_FENCES = {"⌊": r"\lfloor", "⌋": r"\rfloor", "⌈": r"\lceil", "⌉": r"\rceil", "{": r"\{", "}": r"\}"}
_SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_SMALL += " upsilon phi chi psi omega"
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = {
    name: unicodedata.lookup(f"GREEK {case} LETTER {name.replace('ambda', 'amda').upper()}")
    for case, names in (("SMALL", _SMALL), ("CAPITAL", _CAPITAL))
    for name in names.split()
}
_COMMANDS = {letter: f"\\{name}" for name, letter in GREEK.items()} | {"∞": r"\infty"}
_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {"<": r"\textless{}", ">": r"\textgreater{}"}


class Notation(abc.ABC):
    """Each method gives markup, and takes markup unless it is to set a word, a number or a sign."""

    @abc.abstractmethod
    def letters(self, word: str) -> str: ...

    @abc.abstractmethod
    def upright(self, word: str) -> str: ...

    @abc.abstractmethod
    def text(self, words: str) -> str: ...

    @abc.abstractmethod
    def digits(self, number: str) -> str: ...

    @abc.abstractmethod
    def sign(self, sign: str) -> str: ...

    @abc.abstractmethod
    def row(self, *parts: str) -> str: ...

    @abc.abstractmethod
    def fenced(self, inner: str, fences: str = "()") -> str: ...

    @abc.abstractmethod
    def fraction(self, top: str, bottom: str) -> str: ...

    @abc.abstractmethod
    def root(self, inner: str) -> str: ...

    @abc.abstractmethod
    def scripts(self, base: str, below: str = "", above: str = "") -> str: ...


class Latex(Notation):
    def letters(self, word: str) -> str:
        if word in _COMMANDS or (len(word) == 1 and word.isascii()):
            return _COMMANDS.get(word, word)
        return rf"\mathit{{{word}}}" if word.isascii() and word.isalnum() else rf"\textit{{{escaped(word)}}}"

    def upright(self, word: str) -> str:
        return rf"\operatorname{{{word}}}" if len(word) > 1 else rf"\mathrm{{{word}}}"

    def text(self, words: str) -> str:
        return rf"\text{{{escaped(words)}}}"

    def digits(self, number: str) -> str:
        return number

    def sign(self, sign: str) -> str:
        return SIGNS[sign][1]

    def row(self, *parts: str) -> str:
        return " ".join(parts).replace(r" \, ", r"\,")

    def fenced(self, inner: str, fences: str = "()") -> str:
        left, right = (_FENCES.get(fence, fence) for fence in fences)
        tall = any(command in inner for command in (r"\frac", r"\int", r"\sum", r"\left"))
        gap = " " * left[-1].isalpha()
        return rf"\left{left}{gap}{inner}\right{right}" if tall else f"{left}{gap}{inner}{right}"

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"

    def root(self, inner: str) -> str:
        return rf"\sqrt{{{inner}}}"

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        base = f"{{{base}}}" if (above and "^" in base) or (below and "_" in base) else base
        return base + f"_{{{below}}}" * bool(below) + f"^{{{above}}}" * bool(above)


def escaped(words: str) -> str:
    """As LaTeX text."""
    return re.sub(r"[\\~^<>#$%&_{}]", lambda match: _SPECIAL.get(match[0], f"\\{match[0]}"), words)


class MathML(Notation):
    def letters(self, word: str) -> str:
        # By itself MathML sets a word upright, and a single letter in a font that not every machine has.
        return f'<mi mathvariant="normal" style="font-style:italic">{html.escape(word)}</mi>'

    def upright(self, word: str) -> str:
        return f'<mi mathvariant="normal">{word}</mi>'

    def text(self, words: str) -> str:
        return f"<mtext>{html.escape(words)}</mtext>"

    def digits(self, number: str) -> str:
        return f"<mn>{number}</mn>"

    def sign(self, sign: str) -> str:
        return '<mspace width="0.17em"></mspace>' if sign == " " else f"<mo>{html.escape(SIGNS[sign][0])}</mo>"

    def row(self, *parts: str) -> str:
        return f"<mrow>{''.join(parts)}</mrow>"

    def fenced(self, inner: str, fences: str = "()") -> str:
        tall = "true" if "<mfrac>" in inner or "∫" in inner else "false"
        left, right = (f'<mo stretchy="{tall}" lspace="0" rspace="0">{fence}</mo>' for fence in fences)
        return self.row(left, inner, right)

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac>{self.row(top)}{self.row(bottom)}</mfrac>"

    def root(self, inner: str) -> str:
        return f"<msqrt>{inner}</msqrt>"

    def scripts(self, base: str, below: str = "", above: str = "") -> str:
        tag = "msubsup" if below and above else "msub" if below else "msup"
        return f"<{tag}>{base}{''.join(self.row(part) for part in (below, above) if part)}</{tag}>"
