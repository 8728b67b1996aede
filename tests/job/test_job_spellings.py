"""Seeded properties of job files: another spelling is the same job, and damage is a clear error."""

import json
import random
import re
import tomllib
from decimal import Decimal

import pytest
from support.runs import ROOT

import cpgf_mpi

JOBS = sorted((ROOT / "jobs").glob("*.toml"))
SEEDS = range(12)

ENERGY_KEYS = {
    "energies",
    "broadenings",
    "start",
    "stop",
    "hopping",
    "onsite",
    "energy",
    "fermi_energy",
    "second",
}
UNITS = {
    **dict.fromkeys(ENERGY_KEYS, (("eV", 1), ("meV", 1000), ("µeV", 10**6))),
    **dict.fromkeys(("vectors", "position"), (("nm", 1), ("Å", 10))),
    "concentration": (("%", 100),),
    "temperature": (("K", 1),),
    "magnetic_field": (("T", 1), ("mT", 1000)),
}
FIXED_WORDS = {
    "kind",
    "lattice",
    "boundaries",
    "method",
    "component",
    "precision",
    "estimator",
    "key",
}
LISTS_OF_ONE = {"energies", "broadenings", "disorder"}
KEPT_WHOLE = {"amplitudes", "times"}
"""Their keys are the names of orbitals, or ends that are no energies."""
AS_TYPED = {"values"}
"""A sweep keeps its values as they were typed; `difference` sees through that, and `==` does not.
"""


@pytest.fixture
def load(tmp_path):
    def call(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return cpgf_mpi.load_job(tmp_path / "job.toml")

    return call


class Writer:
    """Writes a job's data as TOML, with a throw of the dice for every choice of spelling."""

    def __init__(self, seed):
        self.dice = random.Random(seed)
        self.names = set()  # the user's own, whose letter case counts

    def one_of(self, *choices):
        return self.dice.choice(choices)

    def shuffled(self, table):
        return self.dice.sample(list(table.items()), len(table))

    def space(self):
        return self.one_of("", " ", "  ", "\t", "\N{NO-BREAK SPACE}")

    def key(self, key):
        word = key if key in self.names else self.one_of(key, key.upper(), key.title())
        return self.one_of(word, word, f'"{word}"')

    def number(self, key, value):
        spellings = [repr(value), f"{value:.17e}", f'"{value}"', f"{value:+}"]
        for unit, factor in UNITS.get(key, ()):
            digits = str(Decimal(repr(value)) * factor).replace(
                "-", self.one_of("-", "\N{MINUS SIGN}")
            )
            spellings.append(f'"{digits}{self.one_of("", " ")}{unit}"')
        return self.one_of(*spellings)

    def value(self, key, value):
        if key in AS_TYPED | KEPT_WHOLE and isinstance(value, dict):
            return "{" + ", ".join(f"{end} = {json.dumps(value[end])}" for end in value) + "}"
        if isinstance(value, bool) or key in AS_TYPED:
            return json.dumps(value)
        if isinstance(value, str):
            word = self.one_of(value, value.upper(), f" {value} ") if key in FIXED_WORDS else value
            return self.one_of(f'"{word}"', f"'{word}'")
        if isinstance(value, dict):
            return "{" + ", ".join(self.pair(*pair) for pair in self.shuffled(value)) + "}"
        if isinstance(value, list):
            if key == "source" or (key == "sites" and isinstance(value[0], list)):  # places
                key = "positions"
            items = [self.value(key, item) for item in value]
            if len(items) == 1 and key in LISTS_OF_ONE and self.one_of(True, False):
                return items[0]
            return "[" + self.one_of(",", ", ").join(items) + self.one_of("", ",") + "]"
        if key == "positions":  # text in a place is a name
            return self.one_of(repr(value), f"{value}.0")
        return self.number(key, value)

    def pair(self, key, value):
        return f"{self.key(key)}{self.space()}={self.space()}{self.value(key, value)}"

    def job(self, data):
        self.names = set(data.get("operators", ()))
        inline, sections = [], []
        for name, tables in self.shuffled(data):
            typed = self.key(name)
            if self.one_of(True, False, False):
                inline.append(self.pair(name, tables))
                continue
            header = f"[[{typed}]]" if isinstance(tables, list) else f"[{typed}]"
            for table in tables if isinstance(tables, list) else [tables]:
                sections += [header, *(self.pair(*pair) for pair in self.shuffled(table))]
        ends = "", "", " # 5 µm, = [é]", "\n", "  "
        text = "\n".join(self.space() + line + self.one_of(*ends) for line in inline + sections)
        return text.replace("\n", self.one_of("\n", "\r\n", "\r"))


@pytest.mark.parametrize("path", JOBS, ids=lambda path: path.stem)
def test_another_spelling_is_the_same_job(load, path):
    expected, data = cpgf_mpi.load_job(path), tomllib.loads(path.read_text("utf-8"))
    for seed in SEEDS:
        writer = Writer(seed)
        text = writer.job(data)
        encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
        if "\N{MINUS SIGN}" not in text:
            encodings.append("cp1252")
        job = load(text, writer.one_of(*encodings))
        assert job == expected, text
        assert job.difference(expected) is None


NUMBER = r"(?<=[=\[,] )-?\d[\d.]*(?=[,\]\s])|(?<=\[)-?\d[\d.]*(?=[,\]])"
DAMAGE = {
    "a letter more in a key": (r"\b[a-z_]+(?= = )", lambda key: key + "q"),
    "a letter less in a key": (r"\b[a-z_]{4,}(?= = )", lambda key: key[0] + key[2:]),
    "a misspelt table": (r"(?m)(?<=^\[)[a-z]+|(?<=^\[\[)[a-z]+", lambda name: name + "x"),
    "a lost header": (r"(?m)^\[.*\]$", lambda header: ""),
    "a line twice": (r"(?m)^\w+ = .*[^\[]$", lambda line: f"{line}\n{line}"),
    "a line twice, in capitals": (r"(?m)^\w+ = [\d.]+$", lambda line: f"{line}\n{line.upper()}"),
    "a lost bracket or quote": (r'[\[\]{}"]', lambda mark: ""),
    "a lost equals sign": (" = ", lambda sign: " "),
    "a lost value": (r"(?m)(?<= = )[^\[{\n]+$", lambda value: ""),
    "a decimal comma": (r"(?<== )\d+\.\d+", lambda number: number.replace(".", ",")),
    "a unit without quotes": (NUMBER, lambda number: f"{number} eV"),
    "a wrong unit": (NUMBER, lambda number: f'"{number} kg"'),
    "a letter in a number": (NUMBER, lambda number: f"{number}O"),
    "not a number": (NUMBER, lambda number: "nan"),
    "infinity": (NUMBER, lambda number: "-inf"),
    "a truth for a number": (NUMBER, lambda number: "true"),
    "a date for a number": (NUMBER, lambda number: "2020-01-02"),
    "a table for a number": (NUMBER, lambda number: "{}"),
    "a misspelt word": (r'(?<== ")[\w.-]+(?=")', lambda word: word + "q"),
    "a control character": (r"\n", lambda end: "\x1b\n"),
    "a hole of zeros": (r"\w+", lambda word: "\0" * len(word)),
}


def without_comments(path):
    return re.sub(r" *#.*", "", path.read_text("utf-8"))


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_a_clear_error(load, damage):
    pattern, change = DAMAGE[damage]
    places = [match for path in JOBS for match in re.finditer(pattern, without_comments(path))]
    assert len(places) >= 5
    for match in random.Random(damage).sample(places, min(len(places), 40)):
        text = match.string[: match.start()] + change(match[0]) + match.string[match.end() :]
        with pytest.raises(cpgf_mpi.InputError) as caught:
            load(text)
        message = str(caught.value)
        assert "job.toml" in message
        assert all(line.isprintable() and len(line) < 500 for line in message.splitlines())
        assert not re.search("pydantic|function-|Value error|object at", message)


@pytest.mark.parametrize("path", JOBS, ids=lambda path: path.stem)
def test_a_file_cut_inside_a_list_or_a_word_is_refused(load, path):
    """A cut between two keys, or inside a bare number, leaves what could have been typed so."""
    text = without_comments(path)
    cuts = [
        cut
        for match in re.finditer(r'\[[^\]]*\]|"[^"]*"', text)
        for cut in range(match.start() + 1, match.end())
    ]
    for cut in random.Random(0).sample(cuts, 20):
        with pytest.raises(cpgf_mpi.InputError, match="not valid TOML"):
            load(text[:cut])
