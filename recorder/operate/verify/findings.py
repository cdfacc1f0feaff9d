"""What an audit counts and finds."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple


class Finding(NamedTuple):
    path: str
    first: int
    last: int
    problem: str


@dataclass
class Audit:
    findings: list[Finding] = field(default_factory=list)
    checked: Counter[str] = field(default_factory=Counter)
    passed: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def count(self, what: str, passed: int, checked: int = 1) -> None:
        self.checked[what] += checked
        self.passed[what] += passed

    def judge(self, what: str, findings: list[Finding]) -> None:
        self.count(what, not findings)
        self.findings += findings
