import errno
import shutil

import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.files import RUN_FILES, atomic_path, claim_directory, prepare_directory


def test_the_new_file_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("old")
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".csv"
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, failure):
    path = tmp_path / "edges.csv"
    path.write_text("old")
    with pytest.raises(failure), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_is_made_and_other_files_are_no_obstacle(tmp_path):
    folder = prepare_directory(tmp_path / "a" / "b")
    assert list(folder.iterdir()) == []
    (folder / "notes.txt").touch()
    assert prepare_directory(folder) == folder


@pytest.mark.parametrize("name", RUN_FILES)
def test_a_run_is_not_overwritten_unasked(tmp_path, name):
    (tmp_path / name).write_text("kept")
    with pytest.raises(InputError, match="--overwrite"):
        prepare_directory(tmp_path)
    prepare_directory(tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "kept"


def test_an_unusable_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        prepare_directory(tmp_path / "file")
    with pytest.raises(InputError, match="Cannot write"):
        prepare_directory(tmp_path / "file" / "run")


def test_without_flock_no_lock_outlives_its_run(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with pytest.warns(RuntimeWarning, match="Cannot lock"), claim_directory(tmp_path / "run"):
        shutil.copytree(tmp_path / "run", tmp_path / "copy")
    with pytest.warns(RuntimeWarning, match="Cannot lock"), claim_directory(tmp_path / "copy"):
        pass
