"""Damaged files give a table or an InputError, and pandas reads what our own rules would."""

import contextlib
import gzip
import os
import random

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.readers import grid
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import ReadingOptions
from tests.data.packed import GEO, LABELLED_RDA, tarred, zipped

pytestmark = pytest.mark.filterwarnings("error")
ROUNDS = int(os.environ.get("NGDAG_FUZZ_ROUNDS", "100"))
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)).round(2), columns=list("abc"))
CSV = DATA.to_csv().encode()
PIECES = [*(bytes([c]) for c in b'\n\n\t ,;"*-.019a\0\xff'), b"NA", b"1e999", b"1e-320", b"9" * 30]
LIMITS = "a;b\n1,5;<0,5\n2;≥1.000\n3,25;7\n<1;8,5\n4;2\n".encode()
LABELS = b"a,b,c,d\n" + b"".join(
    b"%d,%d,%s,%s\n,,,\n"
    % (n * n % 7, n**3 % 11, (b"1.1", b"1.10", b"-")[n // 4], b"T%d" % (n % 3))
    for n in range(12)
).replace(b",,,\n", b"", 10)
TABLES = {
    "text": (CSV, {}),
    "transposed": (DATA.T.to_csv(index_label="gene").encode(), {"transpose": True}),
    "marks": (CSV, {"na_values": "0,a", "missing": "drop"}),
    "gzip": (gzip.compress(CSV, mtime=0), {}),
    "zip": (zipped({"t.csv": CSV}), {}),
    "tar": (tarred({"t.csv": CSV})[:1024], {}),
    "geo": (GEO.encode(), {"transpose": True, "missing": "drop"}),
    "limits": (LIMITS, {"censored": True}),
    "levels": (LABELS, {"levels": "c=-,1.1,1.10", "ordinal": "d", "missing": "model"}),
    "labels": (LABELS, {"series": "c", "lags": 1, "drop": "d", "missing": "drop"}),
    "covariates": (LABELS, {"adjust": "c", "categorical": "c", "drop": "d", "transform": "rank"}),
    "r": (LABELLED_RDA, {"ordinal": "pain"}),
    "tetrad": (b"50\na b c d\n1\n.2 1\n.1 .3 1\n0 .1 .2 1\n", {}),
    "triangle": (b",a,b,c\na,2,.1,.2\nb,,1,.3\nc,,,1\n", {"covariance_rows": 9}),
}
KNOWLEDGE = {
    "tetrad": b"/knowledge\naddtemporal\n1* a b\n2- c\nforbiddirect\na c\nrequiredgroup\nb\nc\n",
    "graph": b"Graph Nodes:\na;b;c\n\nGraph Edges:\n1. a --> b\n2. c <-- b\n",
    "edges": b'"","from","to"\n"1","a","b"\n"2","*","c"\n',
    "matrix": b",a,b,c\na,0,1,0\nb,0,0,1\nc,0,0,0\n",
    "tiers": b"a,b\n*\n",
    "numbered": b"variable,tier\na,1\nb,2\n",
}


def damaged(content, path):
    rng = random.Random(len(content))
    for _ in range(ROUNDS):
        changed = bytearray(content)
        for _ in range(rng.choice([1, 1, 2, 5])):
            start = rng.randrange(len(changed) + 1)
            piece = rng.choice([b"", rng.randbytes(1), content[rng.randrange(start + 1) : start]])
            piece = rng.choice([piece, rng.choice(PIECES)])
            changed[start : start + rng.choice([0, len(piece), len(piece), 4, 999])] = piece
        path.write_bytes(changed)
        yield path


@pytest.mark.parametrize("name", TABLES)
def test_a_damaged_table(tmp_path, name):
    content, choices = TABLES[name]
    for path in damaged(content, tmp_path / "file"):
        with contextlib.suppress(InputError):
            assert np.isfinite(build_problem(path, ModelSettings(**choices)).gram).all()


@pytest.mark.parametrize("name", KNOWLEDGE)
def test_damaged_knowledge(tmp_path, name):
    setting = "tiers" if name in ("tiers", "numbered") else "forbid"
    for path in damaged(KNOWLEDGE[name], tmp_path / "file"):
        with contextlib.suppress(InputError):
            problem = build_problem(DATA, ModelSettings(**{setting: path}))
            assert np.isfinite(problem.edge_log_odds[problem.required]).all()


def test_damaged_levels(tmp_path):
    table = DATA.assign(c=["x", "y,z", "="] * 2)
    for path in damaged(b'c=x,"y,z",=', tmp_path / "file"):
        with contextlib.suppress(InputError):
            problem = build_problem(table, ModelSettings(levels=path.read_text("latin-1")))
            assert sorted(problem.columns[2].levels) == ["=", "x", "y,z"]


ODD_CELLS = [
    *("<1.234", ">2,5", "<LOD", "+", "1.10"),
    *("", " ", "NA", " NA ", "*", "nan", "-NaN", "inf", "-Infinity", "TRUE", "false", "x", "1_2"),
    *("1.234", "1,234", "2,5", "2.5", "5,", "5.", ".5", "1e5", "1e", "1d5", "0x1f", "+3", "007"),
    *(
        "9" * 25,
        "1e999",
        "0.1234567890123456789",
        "\N{MINUS SIGN}2",
        "1 234",
        "é",
        "\0",
        "\x0c",
        "#",
    ),
    *(
        '"7"',
        '"a,b;c d"',
        '"two\nlines"',
        '5"',
        '"',
        '""',
        '"a"b',
        "\\",
        "\n",
        "\n\n",
        ";",
        ",",
        "\t",
    ),
]


@pytest.mark.parametrize(
    ("separator", "decimal"), [(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]
)
def test_pandas_gives_the_same_table_or_message(tmp_path, monkeypatch, separator, decimal):
    def outcome(parser):
        monkeypatch.setattr(grid, "parse_regular", parser)
        try:
            table = load_table(path, ReadingOptions(labels=labels))
        except InputError as error:
            return str(error)
        return (
            repr(table.frame.to_dict("split")),
            table.frame.dtypes.tolist(),
            table.remarks,
            table.empty_rows,
        )

    def counted(*arguments):
        parsed.append(by_pandas(*arguments))
        return parsed[-1]

    by_pandas, parsed = grid.parse_regular, []
    for name, value in {"_SAMPLE_ROWS": 6, "_SAMPLE_CELLS": 0, "_BLOCK_CELLS": 0}.items():
        monkeypatch.setattr(grid, name, value)
    rng, path = random.Random(0), tmp_path / "file"
    for _ in range(ROUNDS // 2):
        fraction = rng.choice(["", f"{decimal}25"])
        rows = [[str(i), *(f"{rng.randrange(99)}{fraction}" for _ in "ab")] for i in range(17)]
        for _ in range(rng.choice([1, 1, 2])):
            cells, place = rng.choice(rows[6:]), rng.randrange(3)
            cells[place : place + 1] = rng.choices(ODD_CELLS, k=rng.choice([0, 1, 1, 1, 1, 2]))
        if rng.random() < 0.2:
            rows.insert(rng.randrange(6, 17), [""] * 3)
        labels = rng.choice([None, None, "a", "b"])
        header = [rng.choice(['""', "n"]), "a", "b"]
        path.write_text("".join(separator.join(row) + "\n" for row in [header, *rows]), "utf-8")
        assert outcome(counted) == outcome(lambda *_: None), path.read_text("utf-8")
    assert sum(columns is not None for columns in parsed) > len(parsed) / 2


def test_a_comment_between_spaces_is_left_to_our_own_rules():
    assert grid.parse_regular(["7 8 9\n"], " ", 3, (), ".", ()) is not None
    assert grid.parse_regular(["# 8 9\n"], " ", 3, (), ".", ()) is None


@pytest.mark.parametrize(
    "layout",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M+01:00", "%d/%m/%Y %I:%M %p", "%d.%m.%y", "%d%b%Y", "%Y%m%d", "%j"],
)
def test_damaged_dates(layout):
    rng, pieces = random.Random(layout), [*"0123456789-/.: TZQW+e", "", "NaT", "é", "9" * 20]
    for _ in range(ROUNDS // 4):
        dates = list(pd.date_range("2023-01-09", periods=len(DATA)).strftime(layout))
        for row in rng.sample(range(len(dates)), rng.choice([1, 1, len(dates)])):
            cut = rng.randrange(len(dates[row]))
            dates[row] = (
                dates[row][:cut] + rng.choice(pieces) + dates[row][cut + rng.randrange(3) :]
            )
        choice = rng.choice([{"time": "t"}, {"time": "t", "missing": "drop"}, {"drop": "t"}])
        with contextlib.suppress(InputError):
            problem = build_problem(DATA.assign(t=dates), ModelSettings(lags=1, **choice))
            assert np.isfinite(problem.gram).all()
