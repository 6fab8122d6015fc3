"""Small files in the formats that the tests read and damage."""

import io
import tarfile
import zipfile

import h5py
import numpy as np
from scipy import sparse

GEO = """!Series_title\t"A series"
!Sample_characteristics_ch1\t"tissue: liver"\t"tissue: lung"\t"tissue: liver"\t"tissue: lung"\t"tissue: lung"
!series_matrix_table_begin
"ID_REF"\t"GSM1"\t"GSM2"\t"GSM3"\t"GSM4"\t"GSM5"
7892501\t1.5\t2.5\t0.25\t4\t3
7892502\t7\t5.5\t6.25\t9\t1
7892503\tnull\t2\t3\t1\t8
!series_matrix_table_end
"""  # noqa: E501
# A data frame with a Date and a haven_labelled column, as R's save(ascii = TRUE) writes it.
LABELLED_RDA = (
    b"RDA2 A 2 263427 131840 1026 1 262153 1 d 787 2 782 2 19753 19754 1026 1 262153 5 class "
    b"16 1 262153 4 Date 254 782 2 2 1 1026 1 262153 6 labels 526 2 1 2 1026 1 262153 5 names "
    b"16 2 262153 4 dull 262153 5 sharp 254 1026 767 16 1 262153 14 haven_labelled 254 1026 "
    b"1279 16 2 262153 3 day 262153 4 pain 1026 1 262153 9 row.names 13 2 NA -2 1026 767 16 1 "
    b"262153 10 data.frame 254 254 "
).replace(b" ", b"\n")


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return buffer.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def other_h5ad(version, frame, batches):
    """The layouts of AnnData 0.6, 0.7 and 0.14, with a sparse X and a categorical batch."""
    levels, codes = np.unique(batches, return_inverse=True)
    cells, genes = (np.array(list(map(str, axis)), "S9") for axis in frame.axes)
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        matrix = sparse.csc_array(frame.to_numpy())
        for part in ("data", "indices", "indptr"):
            file[f"X/{part}"] = getattr(matrix, part)
        if version == "0.6":
            file["X"].attrs.update({"h5sparse_format": "csc", "h5sparse_shape": frame.shape})
            file["obs"] = np.rec.fromarrays([cells, codes], names=["index", "batch"])
            file["var"] = np.rec.fromarrays([genes], names=["index"])
            file["uns/batch_categories"] = levels.astype("S9")
        else:
            file["X"].attrs.update({"encoding-type": "csc_matrix", "shape": frame.shape})
        if version == "0.7":
            file["obs/_index"], file["var/_index"], file["obs/batch"] = cells, genes, codes
            file["obs/__categories/batch"] = levels.tolist()
            file["obs/batch"].attrs["categories"] = file["obs/__categories/batch"].ref
            file["obs"].attrs.update({"_index": "_index", "column-order": ["batch"]})
            file["var"].attrs.update({"_index": "_index", "column-order": []})
        if version == "0.14":
            file["obs/columns"], file["var/columns"] = ["", "batch"], [""]
            file["obs/column_0"], file["var/column_0"] = cells, genes
            file["obs/column_1/categories"], file["obs/column_1/codes"] = levels.tolist(), codes
            for axis in ("obs", "var"):
                layout = {"encoding-type": "dataframe", "encoding-version": "0.3.0", "df:index": 0}
                file[axis].attrs.update(layout)
    return buffer.getvalue()


def h5ad(frame, batches):
    """AnnData's layout, with a sparse X, a layer of twice the values and a categorical batch."""
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        matrix = sparse.csr_array(frame.to_numpy())
        for part in ("data", "indices", "indptr"):
            file[f"X/{part}"] = getattr(matrix, part)
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": frame.shape})
        file["layers/twice"] = 2 * frame.to_numpy()
        for axis, labels in (("obs", frame.index), ("var", frame.columns)):
            file[f"{axis}/_index"] = list(map(str, labels))
            file[axis].attrs["_index"] = "_index"
        levels, codes = np.unique(batches, return_inverse=True)
        file["obs/batch/categories"], file["obs/batch/codes"] = levels.tolist(), codes
        file["obs"].attrs["column-order"] = ["batch"]
    return buffer.getvalue()
