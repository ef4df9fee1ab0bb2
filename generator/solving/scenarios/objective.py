"""The mean profit, mixed with the mean of the worst scenarios."""

from dataclasses import dataclass

import numpy as np

from ...market.matrix import Vector


@dataclass(frozen=True)
class Objective:
    probabilities: Vector
    risk_weight: float = 0.0
    risk_share: float = 0.1

    def weights_at(self, profits: Vector) -> Vector:
        """The objective is the least weighted sum over a set of weights. These are the ones that attain it here, so
        under them no other profits sum to less than their own objective."""
        if not self.risk_weight:
            return self.probabilities
        order, tail = np.argsort(profits, kind="stable"), np.zeros(len(profits))
        ordered = self.probabilities[order]
        tail[order] = np.clip(self.risk_share - (np.cumsum(ordered) - ordered), 0, ordered)
        return (1 - self.risk_weight) * self.probabilities + self.risk_weight * tail / self.risk_share

    def __call__(self, profits: Vector) -> float:
        weights = self.weights_at(profits)
        return float(weights[weights > 0] @ profits[weights > 0]) if not np.isneginf(profits).any() else -np.inf
