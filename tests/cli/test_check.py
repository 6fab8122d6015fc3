"""`ngdag check` shows how each column in use was understood."""

import numpy as np
import pandas as pd
import pytest

from ngdag_jax.cli import main


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    table = pd.DataFrame(
        np.random.default_rng(0).uniform(1, 9, (24, 3)).round(2), columns=list("abc")
    )
    table.assign(
        c=table["c"].astype(object).mask(table["c"] < 3, "<3"),
        pain=["dull", "sharp", "aching"] * 8,
        site=["1.1"] * 12 + ["1.10"] * 12,
        day=pd.date_range("2024-01-20", periods=24).strftime("%d.%m.%Y"),
        spare=0,
    ).to_csv(tmp_path / "t.csv", index=False)

    def run(flags):
        monkeypatch.setattr("sys.argv", ["ngdag", "check", str(tmp_path / "t.csv"), *flags.split()])
        with pytest.raises(SystemExit):
            main()
        out, err = capsys.readouterr()
        rows = [line.split() for line in out.split("\n\n")[1].splitlines()[1:]]
        return {name: " ".join(rest) for name, *rest in rows}, err

    return run


def test_variables_and_covariates(check):
    shown, err = check(
        "--columns a,c,pain --censored --transform log --levels pain=dull,aching,sharp "
        "--adjust site,b --categorical site"
    )
    assert list(shown) == ["a", "b", "c", "pain", "site"] and not err
    assert shown["c"].startswith("continuous, by its logs") and shown["c"].endswith("below 3")
    assert shown["pain"] == "ordinal dull < aching < sharp"
    assert shown["b"].startswith("covariate, linear")
    assert shown["site"] == "covariate, by level 2 labels: 1.1, 1.10"


def test_a_refused_table_is_shown_too(check):
    shown, err = check("--drop c,spare --lags 1 --time day --series site")
    assert "'pain' is not numeric" in err and shown["pain"] == "24 text" and "spare" not in shown
    assert shown["day"] == "time 2024-01-20 to 2024-02-12"
    assert shown["site"] == "series 2 labels: 1.1, 1.10"
