"""Expressions as text and as LaTeX."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from bmilang._console import for_console, one_line
from bmilang.numerics.arrays import dense

if TYPE_CHECKING:
    from bmilang.language.expressions import nodes
    from bmilang.language.expressions.expression import Expression

_GREEK = re.compile(
    "alpha|beta|[Gg]amma|[Dd]elta|epsilon|zeta|eta|[Tt]heta|kappa|[Ll]ambda|mu|nu|[Xx]i|[Pp]i|"
    "rho|[Ss]igma|tau|[Pp]hi|chi|[Pp]si|[Oo]mega"
)
_SUM, _PRODUCT, _ATOM = range(3)
_MOST_NODES = 400
_MOST_TERMS = 8

Printed = tuple[str, int]
"""A text, and how tightly it binds."""


def text(expression: Expression) -> str:
    return for_console(Printer(as_latex=False).show(expression))


def latex(expression: Expression) -> str:
    return Printer(as_latex=True).show(expression)


def latex_name(name: str) -> str:
    """Typeset `gamma` and `B2` as a paper would; any other name stays plain text."""
    match = re.fullmatch(r"([A-Za-z]+)_?([0-9]*)", name)
    if match and (len(match[1]) == 1 or _GREEK.fullmatch(match[1])):
        stem = match[1] if len(match[1]) == 1 else "\\" + match[1]
        return f"{stem}_{{{match[2]}}}" if match[2] else stem
    special = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "<": r"\lt ", ">": r"\gt "}
    special |= {" ": r"\ ", "`": "'"} | {char: "\\" + char for char in "{}$&#_%"}
    return r"\mathrm{" + "".join(special.get(c, c) for c in name if c.isprintable()) + "}"


def _nonzero_terms(node: Expression) -> list[Expression]:
    return [term for term in node._args if term._degree >= 0] or [node._args[0]]


class Printer:
    """Prints a bounded number of nodes, so that no graph is too deep or too shared to show.

    A node picks its own form among the methods here, in its `_printed`.
    """

    def __init__(self, as_latex: bool) -> None:
        self.as_latex = as_latex
        self.budget = _MOST_NODES
        self.depth = 0
        self.dots = r"\dots" if as_latex else "..."

    def show(self, node: Expression, context: int = _SUM) -> str:
        self.budget -= 1
        if self.budget < 0 or self.depth > 40:
            return self.dots
        self.depth += 1
        body, precedence = self._body(node)
        self.depth -= 1
        if precedence >= context:
            return body
        return rf"\left({body}\right)" if self.as_latex else f"({body})"

    def _body(self, node: Expression) -> Printed:
        if node._display is None:
            return node._printed(self)
        as_text, as_latex, operands = node._display
        body = (as_latex if self.as_latex else as_text).format(*map(self.show, operands))
        return body, _SUM if as_text == "{}" and node._args else _ATOM

    def call(self, node: Expression) -> Printed:
        return f"f({', '.join(self.show(arg) for arg in node._args)})", _ATOM

    def name(self, name: str) -> Printed:
        return latex_name(name) if self.as_latex else one_line(name), _ATOM

    def constant(self, node: nodes.Constant) -> Printed:
        return self.name(node.name) if node.name else (self._numbers(node), _ATOM)

    def argument(self, node: Expression) -> Printed:
        return self._body(node._args[0])

    def sum(self, node: nodes.Add) -> Printed:
        terms = _nonzero_terms(node)
        # A sum that was built in a loop starts in the sums below it.
        while type(terms[0]) is type(node) and terms[0]._display is None:
            if len(terms) > 1 and len(terms[0]._args) <= _MOST_TERMS:
                break
            terms = [*_nonzero_terms(terms[0]), *terms[1 : _MOST_TERMS + 1]]
        if len(terms) == 1:
            return self._body(terms[0])
        shown = [self.show(term) for term in terms[:_MOST_TERMS]]
        shown += [self.dots] * (len(terms) > _MOST_TERMS)
        return " + ".join(shown).replace("+ -", "- "), _SUM

    def multiple(self, node: nodes.Scale) -> Printed:
        times = r"\," if self.as_latex else " * "
        factor = "-" if node.factor == -1 else f"{node.factor:.6g}{times}"
        return factor + self.show(node._args[0], _PRODUCT), _PRODUCT

    def transpose(self, node: nodes.Transpose) -> Printed:
        inner = self.show(node._args[0], _ATOM)
        return rf"{{{inner}}}^\top" if self.as_latex else f"{inner}.T", _ATOM

    def inverse(self, node: nodes.Inverse) -> Printed:
        inner = self.show(node._args[0])
        return rf"\left({inner}\right)^{{-1}}" if self.as_latex else f"inv({inner})", _ATOM

    def product(self, node: Expression, as_text: str, as_latex: str) -> Printed:
        sign = as_latex if self.as_latex else as_text
        return sign.join(self.show(arg, _PRODUCT) for arg in node._args), _PRODUCT

    def _numbers(self, node: nodes.Constant) -> str:
        rows, columns = node._dims
        if not node.shape:
            return f"{node.data[0, 0]:.6g}"
        if node.size > 9:
            return rf"[{rows}\times {columns}]" if self.as_latex else f"<{rows}×{columns}>"
        cells = [[f"{entry:.4g}" for entry in row] for row in dense(node.data)]
        if self.as_latex:
            return r"\begin{bmatrix}" + r" \\ ".join(map(" & ".join, cells)) + r"\end{bmatrix}"
        return "[" + "; ".join(map(" ".join, cells)) + "]"
