"""The report in a real browser. Any console error, dialog or request fails the test."""

import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from ngdag_jax.views.text import plain
from tests.posteriors import (
    HOSTILE_NAMES,
    curved_table,
    path_posterior,
    posterior_of,
    table_posterior,
)

pytestmark = pytest.mark.slow

# Cytoscape keeps its instance on its container.
CY = "document.getElementById('graph')._cyreg.cy"
SCRIPT_BREAKERS = ("</script><script>alert(2)//", "<!--<script>", "<img src=x onerror=alert(3)>")


@pytest.fixture(scope="module")
def browser():
    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    faults, pages = [], []

    def visit(path, **options):
        page = browser.new_page(viewport={"width": 1200, "height": 900}, offline=True, **options)
        pages.append(page)
        own = (path.as_uri(), "data:")
        page.on("console", lambda m: m.type in ("error", "warning") and faults.append(m.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(path.as_uri())
        return page

    yield visit
    for page in pages:
        page.close()
    assert faults == []


@pytest.fixture(scope="module")
def post():
    return table_posterior(curved_table(), edge_prior=0.8)


@pytest.fixture(scope="module")
def report(post, tmp_path_factory):
    return post.save(tmp_path_factory.mktemp("run")) / "report.html"


def click_node(page, node):
    page.locator("#graph").click(position=page.evaluate(f"{CY}.$id('{node}').renderedPosition()"))


def cells(page, table):
    rows = page.locator(f"{table} tbody tr:visible")
    return rows.evaluate_all("rows => rows.map(r => [...r.cells].map(c => c.textContent))")


def test_the_graph_shows_the_links_above_the_slider(visit, report, post):
    page, counts = visit(report), set()
    assert page.locator("#graph").bounding_box()["width"] > 1100
    for threshold in (0.99, 0.1, 0.5):
        page.fill("#threshold", str(threshold))
        counts.add(count := len(post.adjacencies(threshold)))
        assert page.evaluate(f"{CY}.edges().length") == count
    assert len(counts) > 1
    assert page.evaluate(f"['0-1', '0-2'].map(id => {CY}.$id(id).style('label'))") == ["+", "−"]
    assert page.evaluate(f"{CY}.$id('1-2').style('line-style')") == "dashed"
    page.select_option("#view", "map")
    drawn = page.evaluate(f"{CY}.edges().map(e => [+e.data('source'), +e.data('target')])")
    assert sorted(drawn) == np.argwhere(post.map_dag()).tolist()


def test_a_click_shows_neighbours_and_effects(visit, tmp_path):
    dag = np.array([[0, 1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]], bool)
    post = table_posterior(curved_table(), dag)
    page = visit(post.save(tmp_path) / "report.html")
    click_node(page, 0)
    expect(page.locator("#details h3")).to_have_text("a")
    assert [row[0] for row in cells(page, ".neighbours")] == ["→ b", "→ c"]
    for row, edge in zip(cells(page, ".effects"), post.edges().itertuples(), strict=True):
        shown = [float(x.replace("−", "-")) for x in (row[2], *row[3].split(" to "))]
        assert row[:2] == [edge.target, "1.00"]
        # Three figures, and a quantile of 1,000 draws with a spread of 0.06.
        np.testing.assert_allclose(shown, [edge.coefficient, edge.lower, edge.upper], atol=0.025)
    page.locator(".neighbours button").first.click()
    expect(page.locator(".failures")).to_contain_text("A curve, mainly in a")
    page.click(".close")
    expect(page.locator("#details")).to_be_hidden()


def test_a_click_finds_its_node_after_the_graph_has_moved_on_the_page(visit, report):
    page = visit(report)
    page.evaluate("document.body.style.overflowAnchor = 'none'")
    page.locator("#graph").scroll_into_view_if_needed()
    page.wait_for_timeout(500)  # for Cytoscape's delayed resizing, which would hide the fault
    page.locator("#graph").hover(position={"x": 20, "y": 20})
    page.evaluate("document.getElementById('explorer').style.paddingTop = '80px'")
    click_node(page, 0)
    expect(page.locator("#details h3")).to_have_text("a")


def test_the_graph_pans_and_zooms(visit, report):
    page = visit(report)
    zoom, pan = page.evaluate(f"[{CY}.zoom(), {CY}.pan()]")
    page.locator("#graph").hover(position={"x": 20, "y": 20})
    page.mouse.down()
    page.locator("#graph").hover(position={"x": 60, "y": 20}, force=True)
    page.locator("#graph").hover(position={"x": 120, "y": 20}, force=True)
    page.mouse.up()
    assert page.evaluate(f"{CY}.pan().x") > pan["x"] + 50
    page.mouse.wheel(0, 200)
    page.wait_for_function(f"() => {CY}.zoom() < {zoom}")
    page.click("#reset")
    page.click("#zoom-in")
    assert page.evaluate(f"{CY}.zoom()") == pytest.approx(1.5 * zoom)


def test_tables_sort_and_filter(visit, report):
    page = visit(report)
    for order in (1, -1):
        page.locator("#pairs th button", has_text="Coefficient").click()
        values = [float(row[-3]) for row in cells(page, "#pairs")]
        assert len(values) > 2
        assert values == sorted(values)[::order]
    page.locator(".filter input").first.fill("A")
    pairs = [row[0] for row in cells(page, "#pairs")]
    assert 2 <= len(pairs) < len(values)
    assert all("a" in pair for pair in pairs)


def test_without_scripts_it_still_reads(visit, report):
    page = visit(report, java_script_enabled=False)
    for part in ("#headline", "#still img", "#pairs", "#failures"):
        assert page.locator(part).is_visible()
    assert not page.locator("#explorer").is_visible()


@pytest.mark.parametrize("in_notebook", [False, True])
def test_hostile_names_stay_text(visit, tmp_path, in_notebook):
    names = (*HOSTILE_NAMES, *SCRIPT_BREAKERS, "__proto__")
    post = path_posterior(names)
    if in_notebook:
        path = tmp_path / "notebook.html"
        path.write_text(f"<meta charset=utf-8>{post._repr_html_()}", "utf-8")
        page = visit(path).frame_locator("iframe")
    else:
        page = visit(post.save(tmp_path) / "report.html")
    for name in map(plain, names):
        page.locator("#search").fill(name)
        assert page.locator("#details h3").text_content() == name
        assert page.locator("#details :is(img, script)").count() == 0


def test_five_hundred_variables_can_be_searched(visit, tmp_path):
    dag = np.triu(np.random.default_rng(0).random((500, 500)) < 3 / 500, 1)
    post = posterior_of(np.tile(dag, (2, 4, 1, 1)))
    page = visit(post.save(tmp_path) / "report.html")
    assert page.evaluate(f"[{CY}.nodes().length, {CY}.edges().length]") == [500, dag.sum()]
    boxes = page.evaluate(f"{CY}.nodes().map(n => [n.position().x, n.position().y, n.width()])")
    x, y, width = np.transpose(boxes)
    overlap = (abs(x - x[:, None]) < (width + width[:, None]) / 2) & (abs(y - y[:, None]) < 17)
    assert overlap.sum() == 500
    page.fill("#search", "X49")
    expect(page.locator("#count")).to_have_text("11 of 500 variables match")
    hub = (degree := (dag | dag.T).sum(axis=0)).argmax()
    page.fill("#search", f"x{hub}")
    assert len(cells(page, ".neighbours")) == degree[hub]
    assert page.evaluate(f"{CY}.nodes(':visible').length") == degree[hub] + 1
    assert page.evaluate(f"{CY}.zoom()") > 1
