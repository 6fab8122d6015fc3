"""Flags, messages and exit statuses, with stand-ins for the sampler."""

import dataclasses
import io
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ngdag_jax
from ngdag_jax.core.errors import ConvergenceWarning, DataWarning, HostLostError
from ngdag_jax.core.settings import ModelSettings, SamplerSettings
from ngdag_jax.storage.netcdf import write_run
from tests.posteriors import HOSTILE_NAMES, chain_posterior, path_posterior, stuck_posterior

DEFAULTS = vars(ModelSettings()) | vars(SamplerSettings())


def write_table(names=("a", "b", "c"), **extra):
    values = np.random.default_rng(0).normal(size=(30, len(names)))
    pd.DataFrame(values, columns=list(names)).assign(**extra).to_csv("data.csv", index=False)


def store(posterior):
    Path("run").mkdir()
    write_run(posterior._run, Path("run/posterior.nc"))


@pytest.fixture
def fit_does(monkeypatch, ngdag):
    """Replace `fit` by a function of no arguments, and return the keywords that it is given."""

    def replace(action):
        def fit(data, **keywords):
            received.update(keywords)
            return action()

        received = {}
        write_table()
        monkeypatch.setitem(vars(ngdag_jax), "fit", fit)
        return received

    return replace


@pytest.mark.parametrize("command", ["--help", "check data.csv"])
def test_help_and_check_do_not_import_jax(ngdag, command):
    write_table(["Größe", "β"])
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ngdag_jax", *command.split()],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in imported
    assert not imported & {"jax", "jaxlib", "arviz", "matplotlib"}


def test_version(ngdag):
    assert ngdag("--version").out.startswith("ngdag-jax 0.")


def test_every_setting_has_a_flag_that_reaches_fit(ngdag, fit_does):
    received = fit_does(chain_posterior)
    assert ngdag("fit data.csv --out run").status == 0
    assert {name: received[name] for name in DEFAULTS} == DEFAULTS | {"rate": str(DEFAULTS["rate"])}
    switches = "transpose", "censored"
    values = {name: str(number) for number, name in enumerate(DEFAULTS) if name not in switches}
    flags = [f"--{k.replace('_', '-')}={v}" for k, v in values.items()]
    ngdag("fit data.csv --out run --transpose --censored", *flags)
    assert all(received[name] is True for name in switches)
    assert {k: str(np.ravel(received[k])[0]).removesuffix(".0") for k in values} == values


def test_check_shows_how_the_file_was_read_and_every_fault(ngdag):
    Path("data.csv").write_text("Trial 7\n;a;b;c\nr1;1,5;x;2\nr2;;3;2\nr3;4;5;2\nr4;5;6;2\n")
    result = ngdag("check data.csv")
    for fact in ("4 rows, 3 columns", "semicolons", "'Trial 7'", "Row names", "mark: comma"):
        assert fact in result.out
    assert all(fault in result.out for fault in ("1 missing", "1 text", "constant"))
    assert result.status == 2
    assert result.err.startswith("Error: Column 'b' is not numeric: row 1 (labelled 'r1')")


def test_check_takes_the_options_of_fit(ngdag):
    write_table(batch=["p", "q", None] * 10, set=["a", ""] * 15)
    Path("tiers.txt").write_text("a\nb c\n")
    result = ngdag("check data.csv --adjust batch --missing drop --targets set --tiers tiers.txt")
    assert (result.status, result.err) == (0, "")
    for fact in ("20 rows of 3 variables", "10 rows dropped", "9 to 19 rows", "2 ruled out"):
        assert fact in result.out


@pytest.mark.parametrize(
    "command",
    [
        "check absent.csv",
        "check .",
        "check data.csv --columns a,z",
        "check data.csv --rate nan",
        "check data.csv --edge-prior data.csv",
        "check data.csv --forbid data.csv",
        "check data.csv --decimal x",
        "check data.csv --max-parents two",
        "fit data.csv",
        "effects absent --do a",
        "effects data.csv --do a",
        "simulate --out data.csv",
        "simulate --out sim --graph ring",
        "simulate --out sim --coefficients 1,2,3",
        "simulate --out sim --interventions z",
        "demo --seed -1",
    ],
)
def test_bad_input_exits_with_2_and_a_message(ngdag, command):
    write_table()
    result = ngdag(command)
    assert result.status == 2
    assert "Error" in result.err
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


def test_names_stay_plain_text(ngdag, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    names = ["[bold]x[/]", "\x1b]0;title\x07", ":smile:", "<script>"]
    write_table(names, **{"[/red]\x1b[2J": range(30)})
    result = ngdag("check data.csv")
    assert all(name in result.out for name in ("[bold]x[/]", r"\x1b]0;", ":smile:", "<script>"))
    assert "\x1b" not in result.out
    assert r"'[/red]\x1b[2J'" in result.err


@pytest.mark.parametrize("quiet", ["", "--quiet"])
def test_a_run_that_has_not_converged_says_so_and_each_warning_comes_once(ngdag, fit_does, quiet):
    def stuck():
        posterior = stuck_posterior()
        warnings.warn(posterior._run.warnings[0], DataWarning, stacklevel=1)
        warnings.warn(posterior.verdict, ConvergenceWarning, stacklevel=1)
        return posterior

    fit_does(stuck)
    result = ngdag(f"fit data.csv --out run {quiet}")
    assert result.status == 0
    assert result.err.startswith("Warning: c is skewed.\nWarning: The run has not converged")
    for sentence in ("c is skewed.", "the clock ran out", "Run for longer."):
        assert (result.out + result.err).count(sentence) == 1
    assert (result.out == "") == bool(quiet)


def test_ctrl_c_exits_with_130_and_says_how_to_go_on(ngdag, fit_does):
    run = dataclasses.replace(stuck_posterior()._run, stop_reason="interrupted")
    fit_does(lambda: ngdag_jax.Posterior(run))
    result = ngdag("fit data.csv --out", "my run")
    assert result.status == 130
    assert "ngdag resume 'my run'" in result.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt(), 130, ""), (HostLostError("Host 1 is lost."), 1, "Host 1 is lost.")],
)
def test_a_run_that_returns_nothing(ngdag, fit_does, error, status, message):
    def fail():
        raise error

    fit_does(fail)
    result = ngdag("fit data.csv --out run")
    assert result.status == status
    assert message in result.err


def test_effects_are_those_of_the_stored_run(ngdag):
    store(posterior := chain_posterior())
    expected = posterior.effects(["a", "b"], "c", level=0.5)
    command = "effects run --do a --do b --on c --level 0.5"
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(ngdag(f"{command} --csv").out)), expected)
    assert f"{expected['mean'][1]:.3g}" in ngdag(command).out
    assert "Did you mean 'a'" in ngdag("effects run --do A").err


def test_effects_print_no_formula_and_no_escape_code(ngdag):
    store(path_posterior(HOSTILE_NAMES))
    as_csv = ngdag("effects run --csv --do =1+1").out
    assert set(pd.read_csv(io.StringIO(as_csv))["source"]) == {"'=1+1"}
    assert "\x1b" not in as_csv + ngdag("effects run --do =1+1").out


def test_simulate_writes_what_python_returns_and_overwrites_only_on_request(ngdag):
    command = (
        "simulate --nodes 6 --rows 40 --graph scale-free --attachments 2 --coefficients 0.2,0.4 "
        "--noise unequal --interventions x1,x2+x3 --seed 3 --out sim"
    )
    assert "--targets targets" in ngdag(command).out
    expected = ngdag_jax.simulate(
        6,
        40,
        graph="scale-free",
        attachments=2,
        coefficients=(0.2, 0.4),
        noise="unequal",
        interventions=["x1", "x2+x3"],
        seed=3,
    )
    pd.testing.assert_frame_equal(ngdag_jax.read_table("sim/data.csv").fillna(""), expected.data)
    assert (ngdag(command).status, ngdag(f"{command} --overwrite").status) == (2, 0)
