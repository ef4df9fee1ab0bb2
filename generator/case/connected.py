"""The islands of a network. scipy.sparse.csgraph finds them too, and takes longer to import than a small solve."""

from collections.abc import Iterable


def islands(starts: Iterable[str], links: Iterable[tuple[str, str]]) -> list[list[str]]:
    """Return those that hold one of `starts`. Each begins with the first such bus."""
    neighbours: dict[str, list[str]] = {}
    for start, end in links:
        neighbours.setdefault(start, []).append(end)
        neighbours.setdefault(end, []).append(start)
    found, seen = [], set[str]()
    for start in (bus for bus in starts if bus not in seen):
        island, frontier = {start: None}, [start]
        while frontier:
            new = [bus for bus in dict.fromkeys(neighbours.get(frontier.pop(), ())) if bus not in island]
            island |= dict.fromkeys(new)
            frontier += new
        found.append(list(island))
        seen.update(island)
    return found
