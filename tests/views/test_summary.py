import re

import pytest

from ngdag_jax.views.text import plain, spreadsheet_safe
from tests.posteriors import HOSTILE_NAMES, path_posterior, stuck_posterior


def test_the_verdicts_come_first_and_then_the_adjacencies():
    post = path_posterior("abc")
    verdict, model, adjacencies, *_ = post.summary().split("\n\n")
    assert verdict == post.verdict
    assert model.split() == post.model_verdict.split()
    assert "2 adjacencies with probability above 0.5, 1 with a clear direction" in adjacencies
    assert re.search(r"a -- b +1.00 +0.50 +0.50\n", adjacencies)
    assert re.search(r"b -> c +1.00 +1.00 +0.00 \*\n", adjacencies)
    assert str(post) == post.summary()


def test_a_stuck_run_names_its_edges_and_advice_before_any_result():
    text = stuck_posterior().summary()
    expected = [
        "Not converged",
        "b -> a  from 0.00 in one chain to 1.00 in another",
        "Run for longer.",
        "a -- b",
        "7 rows dropped",
        "rate 0.625 learned",
        "c is skewed.",
    ]
    places = [text.index(part) for part in expected]
    assert places == sorted(places)


def test_a_long_summary_counts_what_it_leaves_out():
    post = path_posterior([f"v{j}" for j in range(61)])
    assert "... and 40 more" in post.summary()
    assert len(post.summary().splitlines()) < 40
    assert "v59 -> v60" in post.summary(max_rows=60)


def test_hostile_names_reach_the_terminal_as_plain_text():
    text = path_posterior(HOSTILE_NAMES).summary() + stuck_posterior(HOSTILE_NAMES[::-1]).summary()
    assert all(line.isprintable() for line in text.split("\n"))
    assert all(name in text for name in HOSTILE_NAMES if name.isprintable())


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("\x1b]0;title\x07", r"\x1b]0;title\x07"),
        ("a\r\nb\x9b", r"a\r\nb\x9b"),
        ("\u202eright", r"\u202eright"),
        ("\udc80", r"\udc80"),
        ("µg\xa0per l", "µg\xa0per l"),
        ("a\u200cb", "a\u200cb"),
    ],
)
def test_only_control_characters_are_spelt_out(name, shown):
    assert plain(name) == shown


def test_ordinary_names_are_not_guarded():
    assert [spreadsheet_safe(name) for name in ("IL-6", "CD4+", "a;b")] == ["IL-6", "CD4+", "a;b"]
