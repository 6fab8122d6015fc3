from importlib.metadata import PackageNotFoundError

from ngdag_jax.core import run


def test_tfp_nightly_may_stand_in_for_the_release(monkeypatch):
    def version(name):
        if name == "tensorflow-probability":
            raise PackageNotFoundError(name)
        return "1"

    monkeypatch.setattr(run, "version", version)
    monkeypatch.setattr(run, "_versions", run._versions.__wrapped__)
    assert [name for name in run.library_versions() if name.startswith("t")] == ["tfp-nightly"]
