import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

from ngdag_jax.views.report import report_html
from ngdag_jax.views.text import plain
from tests.posteriors import (
    HOSTILE_NAMES,
    chain_posterior,
    curved_table,
    path_posterior,
    stuck_posterior,
    table_posterior,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore::ngdag_jax.ConvergenceWarning")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.in_script = [], "", False
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.in_script = tag == "script"
        if tag == "body":
            self.text = ""

    def handle_endtag(self, tag):
        self.in_script = False

    def handle_data(self, data):
        self.text += "" if self.in_script else data

    def pictures(self):
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        return [ElementTree.fromstring(base64.b64decode(each.split(",")[1])) for each in sources]


def report_of(post):
    return report_html(post._checked, post.edges(), post.top_dags(3))


def test_the_report_is_self_contained_and_leads_with_the_verdict():
    source = report_of(stuck_posterior())
    page = Page(source)
    expected = ["Do not rely", "Not converged", "b → a", "Model not checked", "Run for longer."]
    expected += [
        "c is skewed.",
        "a — b",
        "Median DAG",
        "Its limit",
        "7 rows dropped",
        "learned_rate",
    ]
    places = [page.text.index(part) for part in expected]
    assert places == sorted(places)
    links = [found[key] for _, found in page.tags for key in ("src", "href") if key in found]
    assert all(link.startswith(("#", "data:")) for link in links)
    assert {link[1:] for link in links if link[0] == "#"} <= {a.get("id") for _, a in page.tags}
    assert len(page.pictures()) == 5
    assert not {"nan", "inf", "none"} & set(page.text.split())


def test_a_misfit_leads_the_report_though_the_run_converged():
    source = report_of(table_posterior(curved_table()))
    text = " ".join(Page(source).text.split())
    expected = ["Believe only part", "Converged", "Model in doubt", "What to do next", "Curvature"]
    places = [text.index(part) for part in expected]
    assert places == sorted(places)
    assert "#009e73;" not in source


def test_dags_without_a_probability_are_not_tabled():
    post = chain_posterior()
    dags = post.top_dags(3)
    assert "best-dags" in report_html(post._run, post.edges(), dags)
    for slight in (np.nan, 1e-17):
        page = report_html(post._run, post.edges(), dags.assign(probability=slight))
        assert "best-dags" not in page


@pytest.mark.parametrize("render", [report_of, lambda post: post._repr_html_()])
@pytest.mark.parametrize("make", [path_posterior, stuck_posterior])
def test_hostile_names_stay_text_in_the_page_and_its_pictures(render, make):
    page = Page(render(make(HOSTILE_NAMES)))
    harmless = Page(render(make("abcdefghi")))
    assert [tag for tag, _ in page.tags] == [tag for tag, _ in harmless.tags]
    assert HOSTILE_NAMES[0] in page.text
    assert "\x1b" not in page.text
    drawn = {element.text for element in page.pictures()[0].iterfind(".//{*}text")}
    assert drawn == {plain(name) for name in HOSTILE_NAMES}


def test_the_users_matplotlib_settings_neither_affect_the_page_nor_change():
    post = path_posterior("abc")
    usual = post._repr_html_()
    with mpl.rc_context({"figure.facecolor": "black", "text.usetex": True}):
        assert post._repr_html_() == usual
        assert mpl.rcParams["text.usetex"]
        assert mpl.rcParams["svg.fonttype"] == "path"
