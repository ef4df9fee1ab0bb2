"""A `complements` constraint as plain rows. Of the two sides of a pair, both are zero or more, and one is zero."""

from ..language.domains import dummies_of
from ..language.parser import Chain, Statement
from ..language.tree import ZERO, Node, members, name, operation
from .limits import Fault

SIDES = ("_slack_side", "_dual_side")


def _is_an_inequality(chain: Chain) -> bool:
    return chain.relations in (("<=",), (">=",))


def excess_of(statement: Statement) -> Statement | None:
    """Return the variable that `low <= e <= high complements f` needs: the amount by which f is below zero."""
    if not any(len(chain.sides) == 3 for chain in statement.chains) or not statement.chains[1:]:
        return None
    if statement.indexing and not all(map(members, statement.indexing.parts[:-1])):
        raise Fault(f"a set of {statement.name} has no dummy", "Give it one, as in {i in I}.")
    return Statement("var", f"{statement.name}_excess", statement.indexing)


def opened(statement: Statement) -> list[Statement]:
    """Return the statement itself, unless it has `complements`."""
    if not statement.chains[1:]:
        return [statement]

    def pair(word: str, *sides: Node) -> list[Statement]:
        rows = zip(SIDES, sides, strict=True)
        return [statement._replace(name=word + end, chains=(Chain((side, ZERO), (">=",)),)) for end, side in rows]

    if all(map(_is_an_inequality, statement.chains)):
        slacks = (operation("-", *(sides if word == ">=" else sides[::-1])) for sides, (word,) in statement.chains)
        return pair(statement.name, *slacks)
    free, limited = sorted(statement.chains, key=lambda chain: len(chain.sides))
    if not free.relations and limited.relations == ("=",):
        return [statement._replace(chains=(limited,))]
    if free.relations or limited.relations not in (("<=", "<="), (">=", ">=")):
        raise Fault(f"{statement.name} does not have two inequalities", "Write each side as one inequality.")
    low, body, high = limited.sides if limited.relations[0] == "<=" else limited.sides[::-1]
    excess = name(f"{statement.name}_excess", *map(name, dummies_of(statement.indexing)))
    at_the_low_end = pair(f"{statement.name}_min", operation("-", body, low), operation("+", free.sides[0], excess))
    return at_the_low_end + pair(f"{statement.name}_max", operation("-", high, body), excess)
