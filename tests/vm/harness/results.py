"""Reads pytest's JUnit reports, and draws the table of rule by kernel from them."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

REFUSAL_PREFIX = "refused by name:"


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"
    REFUSED = "refused by name"


class Case(NamedTuple):
    name: str
    outcome: Outcome
    rules: frozenset[str] = frozenset()


def read_report(path: Path, *, strict: bool) -> list[Case]:
    """With `strict`, a conformance test that was skipped has failed."""
    cases = ElementTree.parse(path).iter("testcase")
    return [_read_case(element, strict=strict) for element in cases]


def _read_case(element: ElementTree.Element, *, strict: bool) -> Case:
    name = f"{element.get('classname')}::{element.get('name')}"
    marks = element.iterfind("properties/property[@name='rule']")
    rules = frozenset(mark.attrib["value"].split()[0] for mark in marks)
    skip = element.find("skipped")
    if element.find("failure") is not None or element.find("error") is not None:
        return Case(name, Outcome.FAILED, rules)
    if skip is None:
        return Case(name, Outcome.PASSED, rules)
    if (reason := skip.get("message", "")).startswith(REFUSAL_PREFIX):
        # The test's other keys were neither refused nor tried.
        return Case(name, Outcome.REFUSED, frozenset(reason.removeprefix(REFUSAL_PREFIX).split()))
    must_run = strict and (bool(rules) or "tests.vm." in name)
    return Case(name, Outcome.FAILED if must_run else Outcome.SKIPPED, rules)


def verdict(cases: Iterable[Case], rule: str) -> str:
    outcomes = {case.outcome for case in cases if rule in case.rules}
    if Outcome.FAILED in outcomes:
        return "FAILED"
    if Outcome.SKIPPED in outcomes:
        return "skipped"
    if Outcome.REFUSED in outcomes:
        return "held or refused" if Outcome.PASSED in outcomes else "refused by name"
    return "held" if outcomes else "-"


def rule_table(columns: Mapping[str, list[Case]]) -> str:
    """Columns in which no test names a rule are left out."""
    columns = {title: cases for title, cases in columns.items() if any(c.rules for c in cases)}
    rules = sorted({rule for cases in columns.values() for case in cases for rule in case.rules})
    rows = [["rule", *columns]]
    rows += [[rule, *(verdict(cases, rule) for cases in columns.values())] for rule in rules]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines) if rules else ""
