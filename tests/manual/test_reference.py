"""The generated reference describes every key, and leaves out no table and no public name."""

import re
from typing import get_args

import pytest
import reference

import cpgf_mpi
from cpgf_mpi.hamiltonian.terms.disorder import DisorderTerm

TABLES = [table for section in reference.tables().values() for table in section.values()]


def tables_in(annotation):
    if reference.is_table(annotation):
        yield annotation
    for inner in get_args(annotation):
        yield from tables_in(inner)


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.__name__)
def test_every_key_is_described(table):
    assert [key for key, text in reference.descriptions(table).items() if not text] == []


def test_every_table_that_a_job_can_hold_is_listed():
    fields = [field for table in TABLES for field in table.model_fields.values()]
    held = {table for field in fields for table in tables_in(field.annotation)}
    assert cpgf_mpi.Hopping in held
    missing = held - {*TABLES, DisorderTerm}  # the kinds are listed, and not their base
    assert [table for table in missing if not table.__name__.startswith("_")] == []


def test_every_public_name_is_listed():
    text = "\n".join([*reference.job_keys(), *reference.api()])
    heading = r"(^::: \S+\.|^### `|this is `cpgf_mpi\.){}\b"
    missing = [name for name in cpgf_mpi.__all__ if not re.search(heading.format(name), text, re.M)]
    assert missing == []


def test_the_listed_members_exist():
    for name, members in reference.MEMBERS.items():
        owner = getattr(cpgf_mpi, name)
        known = {*dir(owner), *owner.__annotations__}
        assert set(members.split()) <= known


def test_a_key_has_its_default_and_its_meaning():
    row = "| `seed` | `0` | The seed of all random numbers. "
    assert any(line.startswith(row) for line in reference.job_keys())
