"""Piecewise-linear terms `<<...>>`, each stated as a variable that lies above the lines of its pieces.

A concave term is the negative of such a variable. That is exact only where the model wants the variable low."""

from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import InputError
from ...market.matrix import Matrix
from ...runtime.deadline import Deadline
from ..evaluator.functions import piecewise
from ..evaluator.instance import Given, Instance, faults_placed
from ..evaluator.sets import set_of
from ..language.domains import Declared, dummies_of, free_name, with_dummies
from ..language.linear import Step, steps_of
from ..language.parser import Chain, Statement, parse
from ..language.tree import ZERO, Node, all_of, as_member, indexing, name, names_in, operation, text, walk
from .model import Model

_ABOVE = "piecewise"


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
        argument, zero = node.parts[2].parts if node.parts[2].kind == "tuple" else (node.parts[2], ZERO)
        taken = {*self.declared, *names_in(node, *(step.node for step in steps))}
        word = free_name(f"{holder}_{_ABOVE}", taken | {each.name for each in self._before} | {*self.given})
        lines, slope, level, sign = (free_name(f"{word}_{end}", taken) for end in ("LINES", "slope", "level", "sign"))
        dummies = list(map(name, dummies_of(indexing(step.node for step in steps if step.is_sum))))
        members = free_name(f"{word}_TERMS", taken)
        found = self._lines(node, zero, steps, holder)
        by_line = {(*key, at): line for key, (_, each) in found.items() for at, line in enumerate(each, start=1)}
        self.given |= {
            lines: Given({(): set_of(map(_key, by_line))}),
            slope: Given({_key(key): line[0] for key, line in by_line.items()}),
            level: Given({_key(key): line[1] for key, line in by_line.items()}),
            sign: Given({_key(key): each for key, (each, _) in found.items()}),
        } | ({members: Given({(): set_of(map(_key, found))})} if dummies else {})
        each, of_a_line = (
            f" {{{text(as_member(dummies))} in {members}}}" if dummies else "",
            [*dummies, name(free_name("piece", taken))],
        )
        every_line = f"{{{text(as_member(of_a_line))} in {lines}}}"
        line = operation("+", operation("*", name(slope, *of_a_line), argument), name(level, *of_a_line))
        texts = [f"set {members} dimen {len(dummies)}"] if dummies else []
        texts += [f"set {lines} dimen {len(of_a_line)}", f"param {sign}{each}", f"var {word}{each}"]
        texts += [f"param {slope} {every_line}", f"param {level} {every_line}"]
        texts += [f"subject to {word}_above {every_line}: {text(name(word, *dummies))} >= {text(line)}"]
        self._before += map(parse, texts)
        self.declared |= {statement.name: statement for statement in self._before}
        signs = set(self.given[sign].values.values())
        return name(word, *dummies) if signs <= {1} else operation("*", name(sign, *dummies), name(word, *dummies))

    def _lines(self, node: Node, zero: Node, steps: list[Step], holder: str) -> dict[Any, tuple[float, list[Any]]]:
        """Return, for each term, 1 if it is convex and -1 if it is concave, and the slope and level of its lines."""
        piece, levels, found = self.instance.entities[holder].piece, [list[Step]()], {}
        for step in steps:  # a condition guards the sums that follow it
            levels += [[]] if step.is_sum and levels[-1] and not levels[-1][-1].is_sum else []
            levels[-1].append(step)
        domains = [
            Node("indexing", (*(s.node for s in level if s.is_sum), all_of(s.node for s in level if not s.is_sum)))
            for level in levels
            if level
        ]
        keys: list[Any] = [()]
        for at, domain in enumerate(domains):
            evaluate = self.instance.command(piece, Statement("for", "", domain), tuple(domains[:at]))
            keys = [key + inner for key in keys for inner in evaluate(key)[0]]
        wanted = Statement("values", "", None, chains=(Chain((*node.parts[:2], zero)),))
        evaluate = self.instance.command(piece, wanted, tuple(domains))
        for key in keys:
            breakpoints, slopes, start = evaluate(key)[1][0]
            with faults_placed(piece, holder):
                points = [*breakpoints[:1], *breakpoints] or [start]
                values = [piecewise(breakpoints, slopes, point, start) for point in points]
            sign = 1.0 if slopes == sorted(slopes) else -1.0
            if any(sign * (later - earlier) < 0 for earlier, later in pairwise(slopes)):
                raise piece.error(
                    f"the slopes of a term <<...>> in {holder} both rise and fall. State it with binaries."
                )
            found[key] = sign, [(sign * s, sign * (v - s * p)) for s, v, p in zip(slopes, values, points, strict=True)]
        return found


def _key(subscripts: tuple[Any, ...]) -> Any:
    return subscripts[0] if len(subscripts) == 1 else subscripts


def check_convex(model: Model, matrix: Matrix) -> None:
    """Refuse a piecewise-linear term whose variable the model would gain by raising above its lines."""
    sense = -1 if matrix.maximise else 1
    for word in (word for word in matrix.columns if f"{word}_above" in matrix.rows and f"{word}_LINES" in model.data):
        columns, others = (
            list(matrix.columns[word].values()),
            matrix.with_rows(~matrix.row_mask(f"{word}_above".__eq__)),
        )
        terms = others.a[:, columns].tocoo()
        eases = np.where(terms.data > 0, others.row_low[terms.row] > -np.inf, others.row_high[terms.row] < np.inf)
        if eases.any() or (sense * matrix.cost[columns] < 0).any():
            raise InputError(
                f"{model.where(word)}: a term <<...>> is not convex where it stands. The slopes of a cost must rise, "
                "and those of a value must fall. In a constraint, it may only be limited from that side."
            )
