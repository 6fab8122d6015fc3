"""Each option that a message names runs on the table that drew it, and ends that message."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.core.checks import CHECKS
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.posterior.checks.findings import remedy
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 200
RNG = np.random.default_rng(0)
BASE = pd.DataFrame(RNG.normal(10, 1, (ROWS, 3)), columns=list("abc"))
LONG_TAIL = np.exp(1.5 * (BASE["c"] - 10))
FLAG = re.compile(
    r"--transform \w+|--missing \w+|--(?:na-values=|levels )(?:'.*?'|\S+(?<!\.))|--[\w-]+"
)


def with_c(cells, **others):
    return BASE.assign(c=np.resize(np.array(cells, object), ROWS), **others).infer_objects()


def with_every_tenth(cell, table=BASE, step=10):
    return table.assign(c=table["c"].astype(object).mask(table.index % step == 1, cell))


def said(table, choices):
    try:
        return list(build_problem(table, ModelSettings(**choices)).warnings)
    except InputError as error:
        return [str(error)]


def as_choices(flag):
    """What a user would type, with c as the column in question."""
    name, _, value = " ".join(shlex.split(flag))[2:].replace("values=", "values ").partition(" ")
    if name == "na-values":
        return {"na_values": value, "missing": "drop"}
    if name in ("adjust", "categorical"):
        return {"adjust": "c", "categorical": "c"}
    if name in ("series", "lags", "time"):
        return {"lags": 1} | {"time": {"time": "c"}, "series": {"series": "batch"}}.get(name, {})
    return {name: value or {"censored": True}.get(name, "c")}


LOG, RANK, DROP = "--transform log", "--transform rank", "--drop"
AS_LABELS = [DROP, "--adjust", "--environment"]
CASES = {
    "positive skew": (with_c(LONG_TAIL), {}, "skewed", [LOG, RANK]),
    "skew with a zero": (with_c([0, *LONG_TAIL[1:]]), {}, "skewed", [RANK]),
    "skew beside a 0/1 column": (with_c(LONG_TAIL, a=BASE["a"] > 10), {}, "skewed", [RANK]),
    "skew to the left": (with_c(1000 - LONG_TAIL), {}, "skewed", [RANK]),
    "skew after logs": (with_c(np.exp(LONG_TAIL)), {"transform": "log"}, "skewed", [RANK]),
    "skew with limits": (
        with_every_tenth("<0.2", with_c(LONG_TAIL)),
        {"censored": True},
        "skewed",
        [LOG],
    ),
    "logs of a zero": (with_every_tenth(0), {"transform": "log"}, "needs positive", [RANK]),
    "two values": (
        with_c([0, 1]),
        {},
        "few values",
        [DROP, "--adjust", "--categorical", "--ordinal"],
    ),
    "numbered categories": (
        BASE.assign(c=pd.Categorical(RNG.integers(9, size=ROWS))),
        {},
        "categories",
        [DROP, "--adjust", "--categorical", "--ordinal"],
    ),
    "a limit": (with_every_tenth("<9"), {}, "not numeric", ["--censored", DROP]),
    "a mark": (
        with_every_tenth("no data"),
        {},
        "not numeric",
        [DROP, "--missing drop", "--na-values='no data'"],
    ),
    "a number with its unit": (with_every_tenth("5 mg"), {}, "not numeric", [DROP]),
    "a limit with its unit": (with_every_tenth("<5 mg"), {}, "not numeric", []),
    "a row of totals": (with_every_tenth("Total", step=198), {}, "not numeric", []),
    "dates": (
        BASE.assign(c=pd.date_range("2024", periods=ROWS)),
        {},
        "not numeric",
        [DROP, "--time", "--lags"],
    ),
    "usual words": (with_c(["low", "high", "mid"]), {}, "not numeric", [*AS_LABELS, "--ordinal"]),
    "other words": (
        with_c(["red", "sky blue", "x,y"]),
        {},
        "not numeric",
        [*AS_LABELS, "--levels 'c=red,sky blue,\"x,y\"'"],
    ),
    "names of rows": (with_c([f"r{n}" for n in range(ROWS)]), {}, "not numeric", [DROP]),
    "gaps": (with_every_tenth(None), {}, "missing", ["--missing drop", DROP, "--missing model"]),
    "infinite cells": (with_every_tenth(np.inf), {}, "infinite", ["--missing drop", DROP]),
    "a code under logs": (
        with_every_tenth(9999),
        {"transform": "log"},
        "A code",
        ["--missing drop", "--na-values=9999"],
    ),
    "a code that is a value elsewhere": (
        with_every_tenth(0, BASE.assign(a=BASE["a"] > 10), step=50),
        {},
        "A code",
        [],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_remedy_runs_and_helps(case):
    table, choices, phrase, expected = CASES[case]
    (message,) = (text for text in said(table, choices) if phrase in text)
    flags = FLAG.findall(message.removeprefix(LOG))
    assert sorted(flags) == sorted(expected)
    for flag in flags:
        if (flag == "--missing drop" and "--na-values" in message) or flag == "--lags":
            continue  # it only goes with the flag beside it
        after = build_problem(table, ModelSettings(**choices | as_choices(flag))).warnings
        assert not any(phrase in text for text in after), flag


@pytest.mark.parametrize("stand_in", [9.5, 4.75, 0])
@pytest.mark.parametrize("transform", [None, "rank"])
@pytest.mark.parametrize("share", [0.1, 0.3])
def test_a_pile_is_named_and_not_called_missing(stand_in, transform, share):
    column = BASE["c"] - BASE["c"].quantile(share) + 9.5
    is_low = column < 9.5
    (message,) = said(with_c(column.mask(is_low, stand_in)), {"transform": transform})
    assert f"{is_low.sum()} of its 200 cells at its lowest value, {stand_in}" in message
    assert "--censored" in message and "--na-values" not in message
    assert ("cannot be combined" in message) == (transform == "rank")
    cell = re.search(r"as in (<\S+),", message)[1]
    assert said(with_c(column.astype(object).mask(is_low, cell)), {"censored": True}) == []


@pytest.mark.parametrize("word", ["<LOD", "< loq", "BLQ", ">ULOQ", "below detection limit"])
def test_a_limit_in_words_needs_its_number(word):
    (message,) = said(with_every_tenth(word), {"censored": True})
    assert "limit's number" in message and "--na-values" not in message
    (message,) = said(with_every_tenth(word), {"na_values": word, "missing": "model"})
    assert "not missing at random" in message


@pytest.mark.parametrize("transform", ["log", "rank"])
def test_shares_stay_dependent_under_a_transform_until_they_are_ratios(transform):
    shares = pd.DataFrame(100 * RNG.dirichlet([9, 5, 3, 3], ROWS), columns=list("pqrs")).round(2)
    (message,) = said(shares.assign(age=BASE["a"]), {"transform": transform})
    assert "'p', 'q', 'r', 's' are exactly or nearly linearly dependent" in message
    assert said(shares.div(shares["s"], axis=0), {"transform": transform, "drop": "s"}) == []


@pytest.mark.parametrize(
    ("name", "choices", "phrase"),
    [
        ("lod-word.csv", {"censored": True}, "limit's number"),
        ("lod-at-limit.csv", {}, "<4.8, and use --censored"),
        ("shares.csv", {"transform": "log"}, "dependent"),
    ],
)
def test_the_shared_inputs(name, choices, phrase):
    (message,) = said(shared_file(f"inputs/meaning/{name}"), choices)
    assert phrase in message


@pytest.mark.parametrize(
    ("table", "choices", "expected"),
    [
        (BASE, {}, [LOG, RANK]),
        (BASE, {"transform": "log"}, [RANK]),
        (BASE, {"transform": "rank"}, []),
        (BASE.assign(a=BASE["a"] - 10), {}, [RANK]),
        (with_c([1, 2]), {}, ["--ordinal"]),
        (with_every_tenth("<9"), {"censored": True}, [LOG]),
        (BASE.assign(e=np.resize(["p", "q"], ROWS)), {"environment": "e"}, [LOG, RANK]),
    ],
)
def test_the_remedies_of_the_model_s_checks_run(table, choices, expected):
    problem = build_problem(table, ModelSettings(**choices))
    *of_shapes, of_order = (FLAG.findall(remedy(problem, k, [2])) for k in range(len(CHECKS)))
    assert of_shapes == [expected] * 3
    table = table.assign(batch=np.resize(list("xyz"), ROWS))
    for flag in expected + of_order:
        added = {"adjust": "batch"} if flag == "--adjust" else {"drop": "batch"} | as_choices(flag)
        assert build_problem(table, ModelSettings(**choices | added)).rows_used >= ROWS - 3
