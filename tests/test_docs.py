"""Every code block of the docs and every notebook runs, in an empty folder."""

import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.shared_files import shared_file

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# These make the environment that the tests run in, so .ci/run runs them instead.
MAKE = re.compile(r"^make (\w+).*$", re.MULTILINE)
EXPERIMENT = re.compile(r"^python -m (experiments\.[\w.]+) (.*)$", re.MULTILINE)
DOWNLOADS = {"sachs.md": ["data/sachs.tsv"]}


def name_of(path):
    return path.name


@pytest.fixture(autouse=True)
def own_commands_first(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name_of
)
@pytest.mark.slow
def test_a_pages_code_runs(page, tmp_path):
    for name in DOWNLOADS.get(page.name, []):
        shutil.copy(shared_file(name), tmp_path)
    script = ["import subprocess"]
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        shell = f"subprocess.run(['bash', '-ec', {MAKE.sub('', code)!r}], check=True)"
        script.append(code if language == "python" else shell)
    command = [sys.executable, "-c", "\n".join(script)]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_ci_runs_every_make_command_of_the_readme():
    targets = MAKE.findall((ROOT / "README.md").read_text("utf-8"))
    assert targets
    assert set(targets) <= set(MAKE.findall((ROOT / ".ci" / "run").read_text()))


def test_the_tests_that_ci_names_exist():
    named = re.findall(r"^ .*?(tests/[\w/.]+)(?:::(\w+))?", (ROOT / ".ci/run").read_text(), re.M)
    assert named
    for path, function in named:
        assert (ROOT / path).exists()
        assert not function or f"def {function}(" in (ROOT / path).read_text("utf-8")


def test_the_commands_behind_the_figures_have_valid_flags():
    """At full size they take hours, so only their quick modes run, in tests/experiments."""
    commands = [found for page in PAGES for found in EXPERIMENT.findall(page.read_text("utf-8"))]
    assert commands
    for module, flags in commands:
        assert importlib.import_module(module).EXPERIMENT._parse(shlex.split(flags)).out


@pytest.mark.parametrize("page", [*PAGES, ROOT / "experiments" / "README.md"], ids=name_of)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text("utf-8"))
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name_of)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
