"""The manual's table of rule by layer is the one that `enforcer doctor` is given."""

from pathlib import Path

from enforcer.policy.schema import rule_keys
from enforcer.sandbox.isolation.layers import TIERS, general_table

MANUAL = Path(__file__).parents[3] / "docs/isolation.md"


def cell(holding):
    layer = f"**{holding.layer}**" if holding.events else holding.layer or "stops the run"
    return f"{layer}; {holding.note}" if holding.note else layer


def table():
    lines = [f"| Rule | {' | '.join(f'`{tier}`' for tier in TIERS)} |", "|---|---|---|---|"]
    for row in zip(*map(general_table, TIERS), strict=True):
        lines.append(f"| `{row[0].key}` | {' | '.join(map(cell, row))} |")
    return "\n".join(lines)


def test_the_table_is_current():
    assert table() in MANUAL.read_text(), f"it should read:\n{table()}"


def test_the_table_has_every_key():
    rows = tuple(f"{row.key}." for row in general_table("lsm"))
    assert [key for key in rule_keys() if not f"{key}.".startswith(rows)] == []


def test_every_key_of_both_sections_is_described():
    keys = [key for key in rule_keys() if key.startswith(("isolate.", "syscalls."))]
    assert [key for key in keys if f"`{key.partition('.')[2]}`" not in MANUAL.read_text()] == []
