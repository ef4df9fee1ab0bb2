"""What one term of a constraint adds to the stationarity of its variable.

It is the sum of coefficient x dual over all dummies for which the subscripts match. A dummy that the match fixes is
substituted, which turns its sum into a condition and gives the text that a person would write.
"""

from collections.abc import Callable, Collection
from itertools import count

from .domains import with_inner_dummies_renamed
from .linear import Step, Term
from .tree import ZERO, Node, members, name, names_in, operation, substituted

_TRUE = operation("=", ZERO, ZERO)


def transposed(
    term: Term, dual: Node | None, target: list[str], is_implied: Callable[[Node], bool], taken: Collection[str]
) -> Term:
    """`term` lies within its constraint's own indexing. `target` are the dummies of the variable's declaration, and
    `is_implied` says which conditions its domain makes true. Without a `dual` it is a term of the objective."""
    assert term.variable is not None
    steps, nodes, dummies = _apart(term, dual or ZERO)
    factor, variable, multiplier = (with_inner_dummies_renamed(node, target) for node in nodes)
    steps = [Step(with_inner_dummies_renamed(step.node, target), step.is_sum) for step in steps]
    wanted = list(zip(variable.parts, map(name, target), strict=True))
    values = _fixed_dummies(wanted, steps, dummies)
    matches = [
        operation("=", goal, found) for sub, goal in wanted if (found := _tidy(substituted(sub, values))) != goal
    ]
    steps = [Step(substituted(step.node, values), step.is_sum and not _binds(step) & values.keys()) for step in steps]
    steps, solved = _with_equations_solved(steps + [Step(match, False) for match in matches])
    names = _readable(steps, {*target, *taken} | _unmarked(factor, *(step.node for step in steps)))

    def final(node: Node) -> Node:
        return _tidy(substituted(substituted(substituted(node, values), solved), names))

    kept = dict.fromkeys(Step(final(step.node), step.is_sum) for step in steps)
    steps = [step for step in kept if step.is_sum or not is_implied(step.node)]
    return Term(term.sign, final(factor), dual and final(multiplier), tuple(steps))


def _apart(term: Term, dual: Node) -> tuple[list[Step], list[Node], list[str]]:
    """With a mark on every dummy, so that none is taken for one of the target's."""
    marked: dict[str, Node] = {}
    steps = []
    for step in term.steps:
        new = [m.word for m in members(step.node) if m.kind == "name" and not m.parts] if step.is_sum else []
        marked |= {word: name(f"{word}'") for word in new if word not in marked}
        steps.append(Step(substituted(step.node, marked), step.is_sum))
    nodes = [substituted(node, marked) for node in (term.factor, term.variable or ZERO, dual)]
    return _with_slices_as_conditions(steps), nodes, [node.word for node in marked.values()]


def _with_slices_as_conditions(steps: list[Step]) -> list[Step]:
    """In `sum {(t,u) in SET}` with t already bound, only u is new. Here t gets a copy that must equal it."""
    bound: set[str] = set()
    plain, copies = [], count(1)
    for step in steps:
        if not step.is_sum or not members(step.node):
            plain.append(step)
            continue
        own, equal = [], []
        for member in members(step.node):
            is_new = member.kind == "name" and not member.parts and member.word not in bound
            own.append(member if is_new else name(f"i{next(copies)}'"))
            equal += [] if is_new else [Step(operation("=", own[-1], member), False)]
            bound.add(own[-1].word)
        head = own[0] if len(own) == 1 else operation("tuple", *own)
        plain += [Step(operation("in", head, step.node.parts[1]), True), *equal]
    return plain


def _binds(step: Step) -> set[str]:
    return {member.word for member in members(step.node)} if step.is_sum else set()


def _is_marked(node: Node) -> bool:
    return any(word.endswith("'") for word in names_in(node))


def _unmarked(*nodes: Node) -> set[str]:
    return {word for word in names_in(*nodes) if not word.endswith("'")}


def _fixed_dummies(wanted: list[tuple[Node, Node]], steps: list[Step], dummies: list[str]) -> dict[str, Node]:
    """From subscripts such as `t` and `t-1`. The dummies of a tuple are substituted together or not at all."""
    values: dict[str, Node] = {}
    for subscript, goal in wanted:
        if subscript.kind in ("+", "-") and not _is_marked(subscript.parts[1]):
            subscript, goal = (
                subscript.parts[0],
                operation("-" if subscript.kind == "+" else "+", goal, subscript.parts[1]),
            )
        if subscript.kind == "name" and subscript.word in dummies:
            values.setdefault(subscript.word, goal)
    for step in (step for step in steps if step.node.kind == "=" and not step.is_sum):
        copy, original = step.node.parts
        if copy.kind == "name" and copy.word.endswith("'") and copy.word not in dummies and original.word in values:
            values[copy.word] = values[original.word] if original.kind == "name" else substituted(original, values)
    partly = [bound for bound in map(_binds, steps) if not bound <= values.keys()]
    return {word: value for word, value in values.items() if not any(word in bound for bound in partly)}


def _with_equations_solved(steps: list[Step]) -> tuple[list[Step], dict[str, Node]]:
    """`sum {n in BUSES: home[j] = n}` has one term, in which n is home[j]."""
    solved: dict[str, Node] = {}
    for at in range(len(steps)):
        equation = steps[at]
        for dummy, value in (equation.node.parts, equation.node.parts[::-1]) if equation.node.kind == "=" else ():
            source = next((i for i in range(at) if dummy.kind == "name" and _binds(steps[i]) == {dummy.word}), None)
            if source is None or dummy.word in names_in(value, *(step.node for step in steps[source + 1 : at])):
                continue
            change = {dummy.word: value}
            solved = {word: substituted(node, change) for word, node in solved.items()} | change
            steps = [
                *steps[:source],
                *steps[source + 1 : at],
                Step(steps[source].node, False),
                Step(_TRUE, False),
                *steps[at + 1 :],
            ]
            steps = [Step(substituted(step.node, change), step.is_sum) for step in steps]
            break
    return [
        step for step in steps if step.is_sum or step.node.kind != "=" or len(set(map(_tidy, step.node.parts))) > 1
    ], solved


def _readable(steps: list[Step], taken: set[str]) -> dict[str, Node]:
    """Each dummy that is left gets its own name back, or that with a number if it is taken."""
    names = {}
    for word in (node.word for step in steps if step.is_sum for node in members(step.node)):
        stem = word.removesuffix("'")
        free = next(candidate for n in count(1) if (candidate := stem + str(n) * (n > 1)) not in taken)
        names[word] = name(free)
        taken.add(free)
    return names


def _tidy(node: Node) -> Node:
    """`t+1-1` is `t`."""
    node = node._replace(parts=tuple(map(_tidy, node.parts)))
    if (
        node.kind in ("+", "-")
        and {node.kind, node.parts[0].kind} == {"+", "-"}
        and node.parts[0].parts[1] == node.parts[1]
    ):
        return node.parts[0].parts[0]
    return node
