import dataclasses
import pickle

import h5py
import numpy as np
import pytest
import xarray as xr

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import unpack
from ngdag_jax.storage.checkpoint import problem_from_arrays, problem_to_arrays
from ngdag_jax.storage.keys import FORMAT_VERSION, KEYS
from ngdag_jax.storage.netcdf import read_run, write_run
from tests.exact import make_problem
from tests.runs import exact_run, run_of

NAMES = [
    ("<script>alert(1)</script>", "=1+1", 'a"b', "$x_1^$"),
    ("β-catenin", "蛋白/質", "🧬 \n", "chain"),
    ("nul\0", "nul\\0", "lone\udc80", "x" * 70_000),
    ("1", "2.0", "nan", ""),
]


def small_run(**changes):
    data = np.random.default_rng(0).normal(size=(12, 4))
    return exact_run(make_problem(data, **changes), chains=2, draws=50)


def assert_same(first, second):
    assert type(first) is type(second)
    for field in dataclasses.fields(first):
        one, other = getattr(first, field.name), getattr(second, field.name)
        if dataclasses.is_dataclass(one):
            assert_same(one, other)
        elif isinstance(one, np.ndarray):
            np.testing.assert_array_equal(one, other, strict=True)
        else:
            assert repr(one) == repr(other)  # tells tuples from lists, and equates NaN with NaN


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "posterior.nc"
    write_run(small_run(), path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "posterior.nc"


@pytest.mark.parametrize("names", NAMES, ids=["hostile", "unicode", "unencodable", "numeric"])
def test_every_field_round_trips(path, names):
    run = small_run(names=names, rate_bounds=(1e-3, 1e2), warnings=("β is skewed",))
    diagnostics = dataclasses.replace(
        run.diagnostics,
        converged=False,
        disagreements=((0, 1), (2, 3)),
        advice=("Run longer.",),
        scalars={"n_edges": {"rhat": np.inf, "ess": np.nan, "mcse": 0.1}},
    )
    settings = run.settings | {"seed": 2**63 + 1, "tiers": [[names[0]], list(names[1:])]}
    run = dataclasses.replace(run, diagnostics=diagnostics, settings=settings)
    write_run(run, path)
    assert_same(run, read_run(path))


def test_a_problem_round_trips_through_npz(tmp_path):
    problem = small_run(names=NAMES[2], settings={"drop": ["é"]}).problem
    np.savez(tmp_path / "state.npz", other=np.arange(3), **problem_to_arrays(problem))
    with np.load(tmp_path / "state.npz", allow_pickle=False) as arrays:
        assert_same(problem, problem_from_arrays(arrays))


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_arviz_opens_the_file(path):
    import arviz

    run = small_run(names=NAMES[0])
    write_run(run, path)
    opened = arviz.from_netcdf(path)
    assert opened.posterior["n_edges"].dims == ("chain", "draw")
    np.testing.assert_array_equal(opened.posterior["n_edges"], unpack(run.parents).sum(axis=(2, 3)))
    assert {"n_edges", "log_posterior"} < set(arviz.summary(opened).index)
    edge = opened["run"]["edge_probabilities"].sel(source="=1+1", target='a"b')
    assert edge == run.edge_probabilities[1, 2]

    write_run(small_run(), path)  # a reader that is still open does not block a new save
    assert read_run(path).problem.names[0] == "x0"


def test_wide_graphs_are_stored_in_far_less_than_a_bit_per_pair(path):
    random = np.random.default_rng(1)
    dags = np.triu(random.random((2, 400, 130, 130)) < 0.01, 1)
    run = run_of(make_problem(random.normal(size=(5, 130))), dags)
    write_run(run, path)
    assert_same(run, read_run(path))
    assert path.stat().st_size < dags.size / 8 / 2


@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.5, 0.9999])
def test_a_truncated_file_is_refused(path, stored, share):
    path.write_bytes(stored[: int(share * len(stored))])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_run(path)


def test_changed_contents_are_refused(path, stored):
    path.write_bytes(stored.replace(b'"shape": 4.0', b'"shape": 5.0'))
    with pytest.raises(InputError, match="checksum"):
        read_run(path)
    path.write_bytes(stored)
    with h5py.File(path, "r+") as file:
        file["run/parents"][0, 0, 0, 0] ^= np.uint64(2)
    with pytest.raises(InputError, match="checksum"):
        read_run(path)


def test_a_newer_format_is_refused_whatever_its_layout(path, stored):
    path.write_bytes(stored)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
        del file["run"]
    with pytest.raises(InputError, match=rf"newer format {FORMAT_VERSION + 1}.*Upgrade"):
        read_run(path)


def test_foreign_and_missing_files_are_refused(path):
    with pytest.raises(InputError, match="Cannot read"):
        read_run(path)
    xr.Dataset({"x": 1}).to_netcdf(path)
    for contents in [path.read_bytes(), b"a,b\n1,2\n", pickle.dumps({})]:
        path.write_bytes(contents)
        with pytest.raises(InputError, match="not a run stored by ngdag"):
            read_run(path)


@pytest.mark.parametrize("kind", KEYS)
def test_every_field_has_a_key_on_disk(kind):
    fields = {field.name for field in dataclasses.fields(kind)} - {
        "problem",
        "diagnostics",
        "checks",
        "dataset",
    }
    fields -= {"columns"} if kind is Dataset else set()
    assert sorted(field.name for field in KEYS[kind].values()) == sorted(fields)
