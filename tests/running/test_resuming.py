"""Nothing is lost: Ctrl-C, a killed process, and the files that a release has written."""

import errno
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ngdag_jax import ConvergenceWarning, DataWarning, InputError, load, resume
from ngdag_jax.cli import main
from ngdag_jax.core.files import claim_directory
from ngdag_jax.diagnostics.convergence import ConvergenceStatistics
from ngdag_jax.mcmc.adaptation import tempering
from ngdag_jax.mcmc.driver import loop
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.record import describe
from ngdag_jax.mcmc.snapshot import job_from_state
from ngdag_jax.storage.checkpoint import read_checkpoint
from tests.chains import fit
from tests.exact import assert_near_exact, edge_probabilities, weak_data

DATA = weak_data(5, 30, seed=0)
FORMAT_1 = Path(__file__).parents[1] / "stored" / "format-1"


def press_ctrl_c_when(condition, monkeypatch, numbers=(signal.SIGINT,)):
    receive, pressed = Job.receive, []

    def receive_and_press(job, *arguments):
        receive(job, *arguments)
        if not pressed and condition(job):
            pressed.append(True)
            for number in numbers:
                signal.raise_signal(number)

    monkeypatch.setattr(Job, "receive", receive_and_press)


def stored_job(folder):
    return job_from_state(*read_checkpoint(folder)[1:])


def assert_same_run(first, second):
    for name in ("parents", "log_posterior", "edge_probabilities", "best_parents"):
        np.testing.assert_array_equal(getattr(first._run, name), getattr(second._run, name))
    assert first.settings == second.settings and first.verdict == second.verdict


@pytest.mark.parametrize("numbers", [[signal.SIGINT], [signal.SIGTERM] * 2])
def test_a_signal_returns_and_writes_the_draws_so_far(numbers, tmp_path, monkeypatch):
    expected = fit(DATA, seed=1)
    press_ctrl_c_when(
        lambda job: job.sample and job.sample.means.counted > 100, monkeypatch, numbers
    )
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        posterior = fit(DATA, seed=1, out=tmp_path)
    assert posterior.stop_reason == "interrupted" == load(tmp_path).stop_reason
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert_same_run(expected, resume(tmp_path))


def test_ctrl_c_within_a_warm_up_stage_leaves_a_checkpoint(tmp_path, monkeypatch):
    expected = fit(DATA, rate="auto", seed=1)
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 1e-9)
    press_ctrl_c_when(lambda job: job.warmup.stage == 9 and job.warmup.seen.counted, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        fit(DATA, rate="auto", seed=1, out=tmp_path)
    assert_same_run(expected, resume(tmp_path))


@pytest.mark.parametrize("ladder", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_run_interrupted_after_a_restart_keeps_its_earlier_draws(ladder, tmp_path, monkeypatch):
    monkeypatch.setattr(tempering, "MOST_NODES", 5 * ladder)
    monkeypatch.setattr(ConvergenceStatistics, "worst_rhat", np.inf)
    restart = Job._restart
    monkeypatch.setattr(Job, "_restart", lambda job: job.earlier or restart(job))
    settings = {"rate": "auto", "tolerance": 0.002, "seed": 1}
    press_ctrl_c_when(lambda job: job.earlier and job.warmup.stage == 3, monkeypatch)
    with pytest.warns(ConvergenceWarning):
        posterior = fit(DATA, out=tmp_path, **settings)
    assert posterior.stop_reason == "interrupted" and posterior._run.steps["warmup"] == 2000
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))
    np.testing.assert_array_equal(
        stored_job(tmp_path).earlier.problem.rate, posterior._run.problem.rate
    )
    assert "from earlier draws" in posterior.verdict and posterior.log_evidence is None
    assert re.search(
        r"further warm-up.* 25% through it, which needs about \d+ s", posterior.verdict
    )
    assert ("with ladders" in posterior.verdict) == ladder
    assert ("ladders" in describe(stored_job(tmp_path)).text) == ladder
    press_ctrl_c_when(lambda job: job.sample and job.sample.means.counted, monkeypatch)
    with pytest.warns(ConvergenceWarning, match=r"ended a further warm-up.* made \d+ new draws"):
        assert not resume(tmp_path).converged
    resumed = resume(tmp_path)
    assert_same_run(fit(DATA, **settings), resumed)
    assert ("round trips" in resumed.verdict) == ladder
    assert ladder or resumed._run.steps["sampling"] >= resumed._run.steps["warmup"]


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_uninterrupted_one(tmp_path):
    np.savetxt(tmp_path / "data.txt", DATA, header="a b c d e", comments="")
    out, flags = tmp_path / "run", ["--draws", "400", "--thin", "500", "--seed", "1"]
    eager = (
        "from ngdag_jax import cli, running; import ngdag_jax.running.driving\n"
        "running.driving.CHECKPOINT_SECONDS = 0; cli.main()"
    )
    command = [sys.executable, "-c", eager, "fit", tmp_path / "data.txt", "--out", out]
    with subprocess.Popen([*command, *flags], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            sample = (out / "checkpoint.npz").exists() and stored_job(out).sample
            if sample and sample.means.counted:
                with pytest.raises(InputError, match="Another run is writing"):
                    fit(DATA, out=out, overwrite=True)
                with pytest.raises(InputError, match="Another run is writing"):
                    resume(out)
                process.kill()
                process.wait()
            time.sleep(0.05)
    assert process.returncode == -signal.SIGKILL
    with pytest.raises(InputError, match=r"cut off. Finish it with `ngdag resume"):
        fit(DATA, out=out)
    assert 0 < stored_job(out).sample.means.counted < 400
    assert_same_run(fit(tmp_path / "data.txt", draws=400, thin=500, seed=1), resume(out))


@pytest.mark.parametrize("has_draws", [False, True])
def test_an_overwrite_keeps_the_old_run_until_the_new_one_is_whole(
    has_draws, tmp_path, monkeypatch
):
    fit(DATA[:, :3], seed=1, out=tmp_path, keep_rows=True)
    (tmp_path / "notes.txt").touch()
    old = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    press_ctrl_c_when(
        lambda job: not has_draws or (job.sample is not None and job.sample.means.counted > 8),
        monkeypatch,
    )
    with pytest.warns(ConvergenceWarning) if has_draws else pytest.raises(KeyboardInterrupt):
        fit(DATA, seed=1, out=tmp_path, overwrite=True)
    assert {name: (tmp_path / name).read_bytes() for name in old} == old
    with pytest.warns(DataWarning, match=f"older run.*`ngdag resume {tmp_path}`"):
        assert len(load(tmp_path).names) == 3
    assert_same_run(resume(tmp_path), fit(DATA, seed=1))
    assert len(load(tmp_path).names) == 5
    assert {path.name for path in tmp_path.iterdir()} == old.keys() - {"fitted_rows.npz"}


def test_a_run_with_a_truncated_warm_up_warms_up_properly_when_resumed(tmp_path):
    with pytest.warns((ConvergenceWarning, DataWarning)):
        cut = fit(DATA, seed=1, max_seconds=1e-3, out=tmp_path)
    assert re.search(r"starts anew.* about \d+ s", " ".join(cut._run.diagnostics.advice))
    posterior = resume(tmp_path, max_seconds=300)
    assert posterior.converged and not posterior._run.warnings
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


def test_a_finished_run_can_be_extended(tmp_path):
    fit(DATA, draws=300, seed=1).save(tmp_path)
    assert_same_run(fit(DATA, draws=700, seed=1), resume(tmp_path, draws=700))
    with pytest.raises(InputError, match="700 already"):
        resume(tmp_path, draws=500)
    assert resume(tmp_path, tolerance=0.002).max_mcse <= 0.002
    with pytest.raises(InputError, match="lower --tolerance"):
        resume(tmp_path, draws=10**4)


def test_resuming_a_converged_run_changes_nothing(tmp_path):
    assert_same_run(fit(DATA, seed=1, out=tmp_path), resume(tmp_path))


def test_a_folder_is_checked_before_sampling(tmp_path, monkeypatch):
    monkeypatch.setattr(Job, "start", lambda *_: pytest.fail("it sampled"))
    (tmp_path / "posterior.nc").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        fit(DATA, out=tmp_path)
    with pytest.raises(InputError, match="Cannot write"):
        fit(DATA, out=tmp_path / "posterior.nc" / "below")
    assert (tmp_path / "posterior.nc").read_text() == "mine"


def test_bad_checkpoints_get_clear_errors(tmp_path):
    path, whole = tmp_path / "checkpoint.npz", (FORMAT_1 / "checkpoint.npz").read_bytes()
    with pytest.raises(InputError, match="no run to resume"):
        resume(tmp_path)
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated or damaged"):
            resume(tmp_path)
    np.savez(path, format_version=99)
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        resume(tmp_path)


def test_a_run_stored_in_format_1_opens_whole_and_resumes(tmp_path):
    """The files in tests/stored are never regenerated: users hold files like them."""
    posterior = load(FORMAT_1)
    assert posterior.names == ["a", "b", "c", "d"] and posterior.settings["seed"] == 1
    assert posterior._run.parents.shape == (8, 200, 4, 1)
    assert posterior.parameters()["coefficients"].shape == (8, 200, 4, 4)
    exact = edge_probabilities(posterior._run.problem)
    assert_near_exact(posterior, exact)
    longer = resume(shutil.copytree(FORMAT_1, tmp_path / "run"), draws=4000)
    np.testing.assert_array_equal(longer._run.parents[:, :200], posterior._run.parents)
    assert_near_exact(longer, exact)


def test_a_format_1_run_stopped_in_a_repeated_warm_up_with_its_old_ladder_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_1.with_name("format-1-ladder"), tmp_path / "run")
    assert stored_job(folder).sample is None and stored_job(folder).earlier.means.counted
    posterior = resume(folder)
    assert posterior.converged
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


@pytest.mark.parametrize("engine", ["chains", "exact"])
def test_a_run_stored_in_format_2_opens_whole_and_resumes(engine, tmp_path):
    folder = shutil.copytree(FORMAT_1.with_name(f"format-2-{engine}"), tmp_path / "run")
    posterior = load(folder)
    assert posterior.names == ["a", "b", "c", "d"] and len(posterior.check()) == 16
    assert np.isfinite(posterior.log_predictive({"a": 1.0})).all()
    exact = edge_probabilities(posterior._run.problem)
    longer = resume(folder, draws=4000)
    assert longer.dags().sizes["draw"] == 4000
    if engine == "chains":
        assert_near_exact(longer, exact)
    else:
        np.testing.assert_allclose(longer.edge_probabilities, exact, atol=1e-6)


def status_of(*arguments):
    with pytest.raises(SystemExit) as end:
        main(list(map(str, arguments)))
    return end.value.code


def test_a_second_fit_into_a_folder_in_use_is_refused(tmp_path, capsys):
    np.savetxt(tmp_path / "data.txt", DATA, header="a b c d e", comments="")
    with claim_directory(tmp_path / "run") as out, ThreadPoolExecutor() as other:
        assert other.submit(status_of, "fit", tmp_path / "data.txt", "--out", out).result() == 2
    assert "Another run is writing" in capsys.readouterr().err


def test_ctrl_c_in_the_warm_up_names_the_way_on(tmp_path, monkeypatch, capsys):
    np.savetxt(tmp_path / "data.txt", DATA, header="a b c d e", comments="")
    press_ctrl_c_when(lambda job: True, monkeypatch)
    out = tmp_path / "my run"
    assert status_of("fit", tmp_path / "data.txt", "--sampler", "fast", "--out", out) == 130
    assert f"ngdag resume '{out}'" in capsys.readouterr().err


def test_a_truncated_run_or_a_full_disk_names_resume_which_cures_it(tmp_path, monkeypatch):
    def fill_up(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"No space.*ngdag resume"):
        patch.setattr("ngdag_jax.storage.outputs.write_run", fill_up)
        fit(DATA, seed=1, out=tmp_path)
    expected = resume(tmp_path)
    stored = tmp_path / "posterior.nc"
    stored.write_bytes(stored.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"truncated.*ngdag resume"):
        load(tmp_path)
    resume(tmp_path)
    assert_same_run(expected, load(tmp_path))


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_a_time_limit_that_compilation_used_up_says_so(monkeypatch):
    monkeypatch.setattr("ngdag_jax.mcmc.engine.compile_seconds", iter([0.0, 7.0]).__next__)
    with pytest.warns(ConvergenceWarning, match="Compilation took 7 s"):
        fit(DATA, seed=1, max_seconds=1e-3)
