"""What `verify` counts and finds."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple


class Finding(NamedTuple):
    path: str
    first: int
    last: int
    problem: str


@dataclass
class Verification:
    findings: list[Finding] = field(default_factory=list)
    checked: Counter[str] = field(default_factory=Counter)
    passed: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def count(self, what: str, passed: int, checked: int = 1) -> None:
        self.checked[what] += checked
        self.passed[what] += passed

    def judge(self, what: str, findings: list[Finding]) -> None:
        """Count one thing as checked, and as passed if nothing was found in it."""
        self.count(what, not findings)
        self.findings += findings

    def include(self, other: "Verification") -> None:
        self.findings += other.findings
        self.notes += other.notes
        self.checked.update(other.checked)
        self.passed.update(other.passed)
