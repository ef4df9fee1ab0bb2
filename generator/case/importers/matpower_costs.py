"""A row of MATPOWER's gencost as blocks."""

from itertools import pairwise

import numpy as np

from .common import block_count

_PIECEWISE, _POLYNOMIAL = 1, 2


class Cost:
    def __init__(self, row: list[float]) -> None:
        self.model, startup, shutdown, terms, *numbers = row
        count = terms * (2 if self.model == _PIECEWISE else 1)
        self.numbers = numbers[: max(0, int(count))]
        self.mw, self.money = np.array(self.numbers[::2]), np.array(self.numbers[1::2])
        rising = terms >= 2 and (np.diff(self.mw) > 0).all()
        self.is_valid = len(self.numbers) == count > 0 and (
            self.model == _POLYNOMIAL or (self.model == _PIECEWISE and rising)
        )
        self.is_curved = self.model == _POLYNOMIAL and any(self.numbers[:-2])
        self.has_fixed_part = bool(startup or shutdown or (self.model == _POLYNOMIAL and any(self.numbers[-1:])))

    def blocks(self, end: float, blocks: int | None, called_for: float) -> list[tuple[float, float]]:
        """Sizes and mean marginal costs from zero to `end`, which is negative for a load.

        A piecewise curve keeps its own breakpoints, and its end slopes extend it. A curved one spends its blocks on
        the MW that can be `called_for`, with that point in the middle of the last; one more block holds the rest.
        """
        if self.model == _PIECEWISE:
            low, high = sorted((0.0, end))
            edges = np.array([low, *(point for point in self.mw[1:-1] if low < point < high), high])
            slopes = (np.diff(self.money) / np.diff(self.mw))[np.searchsorted(self.mw[1:-1], edges[:-1], side="right")]
            edges, slopes = (edges, slopes) if end > 0 else (edges[::-1], slopes[::-1])
        else:
            reach = np.copysign(min(abs(end), called_for), end)
            count = block_count(blocks, *np.polyval(np.polyder(self.numbers), [0, reach]))
            fine = called_for * count / (count - 0.5)
            is_cut = 0 < fine < abs(end) and self.is_curved
            edges = np.linspace(0, np.copysign(fine, end) if is_cut else end, count + 1)
            edges = np.append(edges, [end] * is_cut)
            slopes = np.diff(np.polyval(self.numbers, edges)) / np.diff(edges)
        sizes = [round(abs(stop - start), 9) for start, stop in pairwise(edges.tolist())]
        return list(zip(sizes, np.round(slopes, 7).tolist(), strict=True))
