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
