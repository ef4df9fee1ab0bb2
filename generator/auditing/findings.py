"""What an audit returns."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

TOLERANCE = 1e-4  # in the working units of power and of price


@dataclass(frozen=True)
class Check:
    name: str
    status: str  # "pass", "fail" or "skipped"
    residual: float | None = None  # the worst one
    where: str = ""  # or, for a skipped check, why

    def __str__(self) -> str:
        residual = "" if self.residual is None else f"{self.residual:.2g}"
        return f"{self.status:<8}{self.name:<34}{residual:>9}  {self.where}".rstrip()


@dataclass(frozen=True)
class Residual:
    size: float
    tolerance: float
    where: str
    fault: str = ""  # added to the place only if the check fails


def judge(name: str, residuals: Iterable[Residual]) -> Check:
    """Return a check from its residuals. The residual that is largest against its own tolerance decides."""
    worst = max(residuals, key=lambda r: r.size / r.tolerance if r.size == r.size else float("inf"), default=None)
    if worst is None:
        return Check(name, "pass", 0.0)
    size = float(worst.size) if abs(worst.size) < float("inf") else None
    if worst.size <= worst.tolerance:
        return Check(name, "pass", size, worst.where if worst.size else "")
    return Check(name, "fail", size, worst.where + worst.fault)


def verdict(checks: int, skipped: int) -> str:
    """Return the words for an audit with no failure."""
    return f"{checks - skipped} checks passed and {skipped} skipped" if skipped else "audit passed"


@dataclass(frozen=True, repr=False)
class Audit:
    """`Audit` holds the checks, what they prove, and what they cannot."""

    checks: list[Check]
    proves: list[str] = field(default_factory=list)
    rests_on: list[str] = field(default_factory=list)
    big_m: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if check.status == "fail"]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def skipped(self) -> list[Check]:
        return [check for check in self.checks if check.status == "skipped"]

    def with_check(self, check: Check) -> "Audit":
        """Return the audit with one more check. After a failure, nothing is claimed as proved."""
        claims = (self.proves, self.rests_on) if check.status != "fail" else ([], [])
        return Audit([*self.checks, check], *claims, self.big_m)

    def to_dict(self) -> dict[str, Any]:
        big_m = self.big_m.astype(object).where(self.big_m.notna(), None).to_dict("records")
        checks = [asdict(check) for check in self.checks]
        return {
            "passed": self.passed,
            "skipped": len(self.skipped),
            "checks": checks,
            "big_m": big_m,
            "proves": self.proves,
            "rests_on": self.rests_on,
        }

    def __str__(self) -> str:
        lines = [f"{'result':<8}{'check':<34}{'residual':>9}  where", *map(str, self.checks)]
        if len(self.big_m):
            lines += ["", f"{'bound':<22}{'range':<24}{'answer reaches':<16}origin"]
        for row in self.big_m.to_dict("records"):
            span, nearest = f"{row['smallest']:.6g} to {row['largest']:.6g}", row["nearest"]
            proved = f" ({row['proved']:.6g})" if row["origin"] == "assumed" and pd.notna(row["proved"]) else ""
            reach = f"{nearest:.0%}" if pd.notna(nearest) else "-"
            lines.append(
                f"{row['family'] + ' ' + row['side']:<22}{span:<24}{reach:<16}{row['origin']}: {row['reason']}{proved}"
            )
        lines += ["", *(f"Proved: {text}" for text in self.proves), *(f"Not checked: {text}" for text in self.rests_on)]
        failed = ", ".join(check.name for check in self.failures)
        outcome = verdict(len(self.checks), len(self.skipped)) if self.skipped else "The audit passed"
        return "\n".join([*lines, f"The audit failed: {failed}." if failed else f"{outcome}."])

    def __repr__(self) -> str:
        return str(self)


class Incomplete(Exception):
    """A table does not cover the case, so no arithmetic is possible."""


def same_sum(money: float, stated: float, found: float, what: str) -> Residual:
    """Return the miss between two amounts. `money` is their working unit."""
    tolerance = 2e-3 * money + 2e-9 * abs(found)
    return Residual(abs(stated - found), tolerance, what, f": {stated:.2f} against {found:.2f} from the tables")


def refuted(is_false: bool, what: str) -> Residual:
    return Residual(math.inf if is_false else 0.0, 1.0, what)
