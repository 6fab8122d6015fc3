"""Archives, the files of statistical packages, AnnData and GEO."""

import bz2
import gzip
import io
import lzma
import sys

import h5py
import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.scales import scaled
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem, build_with_rows
from ngdag_jax.data.readers import annotated
from ngdag_jax.data.readers.reading import load_table, read_table
from tests.data.packed import GEO, LABELLED_RDA, h5ad, other_h5ad, tarred, zipped

pytestmark = pytest.mark.filterwarnings("error")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)).round(3), columns=list("abc"))
FRAME.loc[0, "a"] = 0
CSV = FRAME.to_csv(index=False).encode()
BATCH = ["p", "q", "r"] * 4


def gram(data, **choices):
    return build_problem(data, ModelSettings(**choices)).gram


def workbook():
    FRAME.to_excel(buffer := io.BytesIO(), index=False, sheet_name="first")
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    "pack",
    [
        lambda: zipped({"data/t.csv": CSV, "__MACOSX/._t.csv": b"\0", "README.txt": b"About"}),
        lambda: zipped({"t.csv.gz": gzip.compress(CSV)}),
        lambda: zipped({"t.xlsx": workbook()}),
        lambda: gzip.compress(tarred({"./t.csv": CSV, "./._t.csv": b"\0"})),
    ],
)
def test_an_archive_with_one_table(saved, pack):
    pd.testing.assert_frame_equal(read_table(saved(pack())), FRAME)


def test_a_file_is_chosen_from_an_archive_of_several(saved):
    path = saved(zipped({"one.csv": b"x,y\n1,2\n", "two.csv": CSV}))
    with pytest.raises(InputError, match=r"2 files \('one.csv', 'two.csv'\).*--sheet"):
        read_table(path)
    pd.testing.assert_frame_equal(read_table(path, sheet="two.csv"), FRAME)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_stata(path, write_index=False),
        lambda path: FRAME.to_stata(path, write_index=False, version=118),
        lambda path: FRAME.to_feather(path),
        lambda path: pyreadstat.write_sav(FRAME, str(path)),
        lambda path: pyreadstat.write_sav(FRAME, str(path), compress=True),
        lambda path: pyreadstat.write_xport(FRAME, str(path), file_format_version=5),
        lambda path: pyreadstat.write_xport(FRAME, str(path), file_format_version=8),
    ],
)
def test_a_package_s_file_reads_back(tmp_path, write):
    write(path := tmp_path / "file")
    pd.testing.assert_frame_equal(read_table(path), FRAME, check_exact=True)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="not a complete"):
        read_table(path)


def test_labelled_codes_are_groups_but_one_label_leaves_a_number(tmp_path, monkeypatch):
    table = FRAME.assign(site=[1, 2, 3] * 4, age=np.arange(12) ** 2)
    labels = {"site": {1: "p", 2: "q", 3: "r"}, "age": {0: "newborn"}}
    table.to_stata(stata := tmp_path / "stata", write_index=False, value_labels=labels)
    pyreadstat.write_sav(table, str(spss := tmp_path / "spss"), variable_value_labels=labels)
    for path in (stata, spss):
        expected = gram(table.assign(site=BATCH), adjust="site,age")
        np.testing.assert_array_equal(gram(path, adjust="site,age"), expected)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"ngdag-jax\[spss\]"):
        read_table(spss)


@pytest.mark.parametrize("package", ["stata", "spss"])
def test_labelled_codes_keep_their_labels_and_their_order(tmp_path, package):
    table = FRAME.assign(pain=[3, 1, 2, 9] * 3, job=[1, 2, 3] * 4)
    labels = {
        "pain": {1: "dull", 2: "aching", 3: "burning", 9: "refused"},
        "job": {1: "other", 2: "NA", 3: "other"},
    }
    path = tmp_path / "file"
    if package == "stata":
        table.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    with pytest.raises(InputError, match=r"'pain' is not numeric.*'burning'.*--ordinal"):
        gram(path, adjust="job")
    choices = ModelSettings(ordinal="pain", adjust="job", na_values=9, missing="drop")
    problem = build_problem(path, choices)
    assert problem.columns[-1].levels == ("dull", "aching", "burning")
    assert set(dict(problem.covariates)["job"]) == {"other (1)", "NA", "other (3)"}


def test_r_s_labelled_numbers(saved):
    table = read_table(saved(LABELLED_RDA))
    assert table["pain"].tolist() == ["sharp", "dull"]
    assert table["pain"].cat.categories.tolist() == ["dull", "sharp"]


def test_polars_keeps_the_order_of_an_enum_and_long_numbers():
    kind = polars.Enum(["z", "a"])
    table = read_table(
        polars.DataFrame({"e": polars.Series(["a", "z"], dtype=kind), "i": [2**60 + 1, None]})
    )
    assert table["e"].cat.categories.tolist() == ["z", "a"] and table["e"].cat.ordered
    assert table["i"][0] == 2**60 + 1


@pytest.mark.parametrize("version", ["0.6", "0.7", "0.14"])
def test_anndata_s_other_layouts(saved, version):
    problem = build_problem(saved(other_h5ad(version, FRAME, BATCH)), ModelSettings(adjust="batch"))
    assert problem.names == ("a", "b", "c") and problem.covariates == (("batch", ("p", "q", "r")),)
    np.testing.assert_array_equal(problem.gram, gram(FRAME.assign(batch=BATCH), adjust="batch"))


def test_columns_are_picked_from_a_sparse_matrix_too_large_to_fill(saved, monkeypatch):
    expected = gram(FRAME, columns="c,a")
    monkeypatch.setattr(annotated, "_MOST_DENSE", 10)
    monkeypatch.setattr(annotated, "dense", None)
    np.testing.assert_array_equal(gram(saved(h5ad(FRAME, BATCH)), columns="c,a"), expected)


def test_geo_keeps_every_characteristic(saved):
    def line(channel, cell):
        return f"!Sample_characteristics_ch{channel}" + f'\t"{cell}"' * 5 + "\n"

    added = line(1, "tissue: fresh") + line(1, "at:10:30") + line(2, "tissue: pooled")
    facts = load_table(
        saved(GEO.replace("!series_matrix_table_b", f"{added}!series_matrix_table_b").encode())
    ).annotations
    first = {"tissue": "liver", "tissue_2": "fresh", "at": "10:30", "tissue_ch2": "pooled"}
    assert facts.loc["GSM1"].to_dict() == first


def test_an_h5ad_file_with_layers_and_covariates(saved):
    path = saved(h5ad(FRAME, BATCH))
    assert read_table(path).to_dict("list") == FRAME.to_dict("list")
    np.testing.assert_array_equal(read_table(path, sheet="twice"), 2 * FRAME)
    problem, rows = build_with_rows(path, ModelSettings(adjust="batch"))
    np.testing.assert_array_equal(problem.gram, gram(FRAME.assign(batch=BATCH), adjust="batch"))
    np.testing.assert_allclose(scaled(problem, rows).T @ scaled(problem, rows), problem.gram[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["dense", "csr_matrix", "csc_matrix"])
def test_anndata_s_own_objects_and_files(tmp_path, form):
    import anndata
    from scipy import sparse

    obs = pd.DataFrame({"batch": BATCH, "count": pd.array([1, None] * 6)}).rename(index=str)
    matrix = FRAME.to_numpy() if form == "dense" else getattr(sparse, form)(FRAME.to_numpy())
    data = anndata.AnnData(matrix, obs=obs, var=pd.DataFrame(index=list("abc")))
    data.write_h5ad(path := tmp_path / "cells.h5ad", compression="gzip")
    expected = gram(FRAME.assign(batch=BATCH), adjust="batch")
    for source in (data, data[:, :], path, anndata.read_h5ad(path, backed="r")):
        np.testing.assert_array_equal(gram(source, adjust="batch"), expected)


def test_a_geo_series_matrix(saved):
    path = saved(gzip.compress(GEO.encode()))
    read = read_table(path, transpose=True)
    assert read.columns.tolist() == ["7892501", "7892502", "7892503"]
    np.testing.assert_array_equal(read.loc["GSM1"], [1.5, 7, np.nan])
    choices = {"drop": 7892503, "adjust": "tissue"}
    expected = gram(read.assign(tissue=list("ababb")), **choices)
    np.testing.assert_array_equal(gram(path, transpose=True, **choices), expected)


def other_hdf5():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["matrix"] = np.eye(2)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped({"t.csv": CSV})[:-30], "not a complete zip archive"),
        (zipped({"figure.png": b"x"}), "holds no table, only 'figure.png'"),
        (zipped({"content.xml": b"", "META-INF/manifest.xml": b""}), "OpenDocument"),
        (zipped({"[Content_Types].xml": b"", "word/document.xml": b""}), "Word document"),
        (b"\x28\xb5\x2f\xfd\0", "Zstandard"),
        (b"%PDF-1.7\n", "PDF"),
        (b"\n<!DOCTYPE html>\n<html>", "web page"),
        (b'[{"a": 1, "b": 2}]', "JSON"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (other_hdf5(), "not AnnData's: it holds 'matrix'"),
        (GEO.encode()[:-40], "lacks the line !series_matrix_table_end"),
        ("".join(x for x in GEO.splitlines(True) if x[0] != "7").encode(), "no measurements"),
        (b"/knowledge\naddtemporal\n1 a\n", "Give it to --tiers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_true_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(saved(content))


def constant_table(write):
    write(
        pd.DataFrame(np.zeros((3_000_000, 8), bool), columns=list("abcdefgh")),
        buffer := io.BytesIO(),
    )
    return buffer.getvalue()


def empty_h5ad():
    with h5py.File(buffer := io.BytesIO(h5ad(FRAME, BATCH)), "r+") as file:
        del file["X"]
        file.create_dataset("X", (10**6, 10**5), float, chunks=True)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        # Streams may be joined, so these unpack to 10 GB.
        lambda: gzip.compress(b"1,2\n" * 250_000) * 10_000,
        lambda: bz2.compress(b"1,2\n" * 25_000) * 100_000,
        lambda: lzma.compress(b"1,2\n" * 250_000) * 10_000,
        lambda: zipped({"t.gz": gzip.compress(b"1,2\n" * 2_500) * 10_000}),
        lambda: zipped({"[Content_Types].xml": b" " * 20_000_000}),
        lambda: constant_table(lambda t, to: t.to_parquet(to, compression="zstd")),
        lambda: constant_table(lambda t, to: t.to_feather(to, compression="zstd", chunksize=10**7)),
        empty_h5ad,
    ],
)
def test_a_small_file_that_unpacks_to_something_huge_is_refused(saved, pack):
    with pytest.raises(InputError, match="unpacks to over 250 times its size"):
        read_table(saved(pack()))
