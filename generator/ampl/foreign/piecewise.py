"""Piecewise-linear terms `<<...>>`, each stated as a variable that lies above the lines of its pieces.

A concave term is the negative of such a variable. That is exact only where the model wants the variable low."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import InputError
from ...market.matrix import Matrix
from ...market.quadratic import is_curved
from ...runtime.deadline import Deadline
from ..evaluator.functions import piecewise
from ..evaluator.instance import Given, Instance, faults_placed
from ..evaluator.limits import Fault
from ..evaluator.sets import as_key, set_of
from ..language.domains import Declared, dummies_of, free_name, with_dummies
from ..language.linear import Step, steps_of
from ..language.parser import Chain, Statement, parse
from ..language.statements import Piece
from ..language.tree import ZERO, Node, as_member, indexing, name, names_in, operation, text, walk
from .model import Model

_PARTS = ("TERMS", "LINES", "sign", "slope", "level")


def without_piecewise_terms(model: Model, deadline: Deadline | None) -> Model:
    if "<<" not in model.text.text:
        return model
    terms = _Terms(model, model.instance(deadline))
    return model.restated(terms.restated).with_data(terms.given)


class _Terms:
    def __init__(self, model: Model, instance: Instance) -> None:
        self.instance, self.declared = instance, model.declared()
        self.variables = {word for word, each in self.declared.items() if each.keyword == "var"}
        self.given: dict[str, Given] = {}
        self._before: list[Statement] = []

    def restated(self, statement: Statement, _: Declared) -> list[Statement]:
        if not any(self._is_a_term(node) for root in statement.roots for node in walk(root)):
            return [statement]
        statement, self._before = self.declared[statement.name], []
        domain = with_dummies(statement, self.declared)

        def change(node: Node) -> Node:
            return self._without(node, steps_of(domain), statement.name)

        chains = tuple(chain._replace(sides=tuple(map(change, chain.sides))) for chain in statement.chains)
        attributes = tuple((word, value and change(value)) for word, value in statement.attributes)
        return [*self._before, statement._replace(indexing=domain, chains=chains, attributes=attributes)]

    def _is_a_term(self, node: Node) -> bool:
        return node.kind == "piecewise" and not self.variables.isdisjoint(names_in(node.parts[2]))

    def _without(self, node: Node, steps: list[Step], holder: str) -> Node:
        if self._is_a_term(node):
            return self._as_a_variable(node, steps, holder)
        if node.kind == "iterated":
            domain = with_dummies(Statement("", "", node.parts[0], chains=(Chain(node.parts[1:]),)), self.declared)
            return node._replace(parts=(domain or ZERO, self._without(node.parts[1], steps + steps_of(domain), holder)))
        if node.kind == "if":
            cases = node.parts[0], operation("not", node.parts[0])
            branches = (
                self._without(part, [*steps, Step(case, False)], holder)
                for part, case in zip(node.parts[1:], cases, strict=False)
            )
            return node._replace(parts=(node.parts[0], *branches))
        return node._replace(parts=tuple(self._without(part, steps, holder) for part in node.parts))

    def _as_a_variable(self, node: Node, steps: list[Step], holder: str) -> Node:
        """Declare the variable for a term, with its lines as data. Return what takes the term's place."""
        piece, given = self.instance.entities[holder].piece, node.parts[2]
        argument, zero, *more = given.parts if given.kind == "tuple" else (given, ZERO)
        if more:
            raise piece.error("a term <<...>> takes one argument, or that and the point where it is zero.")
        taken = {*self.declared, *names_in(node, *(step.node for step in steps))}
        word = free_name(f"{holder}_piecewise", taken)
        terms, lines, sign, slope, level = (free_name(f"{word}_{end}", taken) for end in _PARTS)
        with faults_placed(piece, holder):
            points = self._evaluated(piece, (*node.parts[:2], zero), steps)
            found = {key: _lines(*each) for key, each in points.items()}
        by_line = {(*key, at): line for key, (_, each) in found.items() for at, line in enumerate(each, start=1)}
        self.given |= {
            lines: Given({(): set_of(map(as_key, by_line))}),
            sign: Given({as_key(key): each for key, (each, _) in found.items()}),
            slope: Given({as_key(key): line[0] for key, line in by_line.items()}),
            level: Given({as_key(key): line[1] for key, line in by_line.items()}),
        }
        dummies = list(map(name, dummies_of(indexing(step.node for step in steps if step.is_sum))))
        every_term, of_a_line = "", [*dummies, name(free_name("piece", taken))]
        if dummies:
            self.given[terms] = Given({(): set_of(map(as_key, found))})
            self._before.append(parse(f"set {terms} dimen {len(dummies)}"))
            every_term = f"{{{text(as_member(dummies))} in {terms}}}"
        every_line, variable = f"{{{text(as_member(of_a_line))} in {lines}}}", name(word, *dummies)
        line = operation("+", operation("*", name(slope, *of_a_line), argument), name(level, *of_a_line))
        self._before += [
            parse(f"set {lines} dimen {len(of_a_line)}"),
            parse(f"param {sign} {every_term}"),
            parse(f"param {slope} {every_line}"),
            parse(f"param {level} {every_line}"),
            parse(f"var {word} {every_term}"),
            parse(f"subject to {word}_above {every_line}: {text(variable)} >= {text(line)}"),
        ]
        self.declared |= {statement.name: statement for statement in self._before}
        is_convex = all(each == 1 for each, _ in found.values())
        return variable if is_convex else operation("*", name(sign, *dummies), variable)

    def _evaluated(self, piece: Piece, expressions: tuple[Node, ...], steps: list[Step]) -> dict[Any, Any]:
        """Return the values of these expressions for each member that the sums and conditions around them leave."""
        domains = [indexing([step.node]) if step.is_sum else indexing([], [step.node]) for step in steps]
        keys: list[Any] = [()]
        for at, domain in enumerate(domains):
            evaluate = self.instance.command(piece, Statement("for", "", domain), tuple(domains[:at]))
            keys = [key + inner for key in keys for inner in evaluate(key)[0]]
        wanted = Statement("values", "", None, chains=(Chain(expressions),))
        evaluate = self.instance.command(piece, wanted, tuple(domains))
        return {key: evaluate(key)[1][0] for key in keys}


def _lines(breakpoints: list[float], slopes: list[float], zero: float) -> tuple[float, list[tuple[float, float]]]:
    """Return 1 for a convex term and -1 for a concave one, and the slope and level of each line of that multiple."""
    piecewise(breakpoints, slopes, zero)  # which refuses lists that do not fit together
    pieces = zip(slopes, [-math.inf, *breakpoints], [*breakpoints, math.inf], strict=True)
    touching = [(slope, min(max(zero, low), high)) for slope, low, high in pieces if low < high]
    changes = {math.copysign(1, later - earlier) for (earlier, _), (later, _) in pairwise(touching) if later != earlier}
    if len(changes) > 1:
        raise Fault("the slopes of a term <<...>> both rise and fall", "State it with binaries.")
    sign = min(changes, default=1.0)
    levels = (piecewise(breakpoints, slopes, point, zero) - slope * point for slope, point in touching)
    return sign, [(sign * slope, sign * level) for (slope, _), level in zip(touching, levels, strict=True)]


def check_convex(model: Model, matrix: Matrix) -> None:
    """Refuse a piecewise-linear term whose variable the model would gain by raising above its lines."""
    sense = -1 if matrix.maximise else 1
    for word in (word for word in matrix.columns if f"{word}_above" in matrix.rows and f"{word}_LINES" in model.data):
        columns = list(matrix.columns[word].values())
        others = matrix.with_rows(~matrix.row_mask(f"{word}_above".__eq__))
        terms = others.a[:, columns].tocoo()
        eases = np.where(terms.data > 0, others.row_low[terms.row] > -np.inf, others.row_high[terms.row] < np.inf)
        if eases.any() or ((sense * matrix.cost < 0) | is_curved(matrix))[columns].any():
            raise InputError(
                f"{model.where(word)}: a term <<...>> is not convex where it stands. The slopes of a cost must rise, "
                "and those of a value must fall. In a constraint, it may only be limited from that side."
            )
