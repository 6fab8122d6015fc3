"""Public data sets, downloaded on first use."""

import hashlib
from pathlib import Path

import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import FilePath
from ngdag_jax.data.readers.reading import read_table

__all__ = ["leukemia"]

_LEUKEMIA_URL = (
    "https://raw.githubusercontent.com/alesmascaro/BCDAG/"
    "74fafcb637a426d850eab541483570e2c73f29e5/data/leukemia.rda"
)
_LEUKEMIA_SHA256 = "8b7cf0472312d6786acbe0f94e883da5e783c7342d4efb23fe7dcd875ce20119"
_TIMEOUT_SECONDS = 30


def leukemia(path: FilePath | None = None, *, cache: FilePath | None = None) -> pd.DataFrame:
    """The paper's AML data: 18 proteins in 68 patients, not centred.

    The data are from Kornblau et al. (2009), as shipped in the R package BCDAG. The file is
    downloaded once and checked against its hash. Reading it needs the extra `ngdag-jax[r]`.

    Args:
        path: A local copy of leukemia.rda, to read in place of the download.
        cache: The folder that keeps the download. The default is the user's cache folder.

    Example:
        >>> import ngdag_jax as ngdag
        >>> ngdag.datasets.leukemia("leukemia.rda").shape
        (68, 18)
    """
    file = _download(cache) if path is None else Path(path).expanduser()
    try:
        digest = hashlib.sha256(file.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(
            f"Cannot read {file}: {error.strerror}. Give the path of a copy of {_LEUKEMIA_URL}"
        ) from error
    if digest != _LEUKEMIA_SHA256:
        raise InputError(
            f"{file} is not BCDAG's leukemia.rda: its SHA-256 hash is {digest}, not "
            f"{_LEUKEMIA_SHA256}. Use read_table for any other file, or get this one from "
            f"{_LEUKEMIA_URL}"
        )
    return read_table(file).reset_index(drop=True)


def _download(cache: FilePath | None) -> Path:
    import pooch

    folder = pooch.os_cache("ngdag-jax") / "datasets" if cache is None else Path(cache)
    remedy = f"Get the file from {_LEUKEMIA_URL} and call leukemia(path) with your copy."
    try:
        return Path(
            pooch.retrieve(
                _LEUKEMIA_URL,
                known_hash=f"sha256:{_LEUKEMIA_SHA256}",
                fname="leukemia.rda",
                path=folder,
                downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
            )
        )
    except OSError as error:  # the errors of `requests` among them
        raise InputError(
            f"Could not download the AML data into {folder} ({type(error).__name__}); this "
            f"computer may be offline. {remedy}"
        ) from error
    except ValueError as error:
        raise InputError(
            f"The download of the AML data has the wrong SHA-256 hash, and was discarded. {remedy}"
        ) from error
