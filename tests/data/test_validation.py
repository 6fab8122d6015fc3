"""No setting of the wrong kind gets as far as the sampler."""

import numpy as np
import pytest

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings, SamplerSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.validation import check_settings

DATA = np.random.default_rng(0).normal(size=(20, 3))
NEVER_VALID = [True, np.True_, -1, np.nan, np.inf, "nonsense", b"x", [[[1]]], 1j, 10**400, object()]


@pytest.mark.parametrize("name", vars(ModelSettings()))
def test_model_settings(name):
    own = {"na_values": [True, b"x", [[1]], 1j, object()], "transpose": NEVER_VALID[1:]}
    own["censored"] = own["transpose"]
    for value in own.get(name, NEVER_VALID):
        with pytest.raises(InputError, match=f"--{name.replace('_', '-')}|no file nonsense"):
            build_problem(DATA, ModelSettings(**{name: value}))


@pytest.mark.parametrize("name", vars(SamplerSettings()))
def test_sampler_settings(name):
    for value in NEVER_VALID:
        with pytest.raises(InputError, match=f"--{name.replace('_', '-')}"):
            check_settings(SamplerSettings(**{name: value}))


@pytest.mark.parametrize(
    ("name", "valid", "invalid"),
    [
        ("chains", np.int64(1), 0),
        ("chains", 2, 2.5),
        ("warmup", 0, -1),
        ("draws", 1, 0),
        ("thin", 1, 0),
        ("seed", 2**63 - 1, 2**63),
        ("tolerance", np.float32(0.5), 0),
        ("max_seconds", 0.1, 0),
    ],
)
def test_the_edge_of_each_range(name, valid, invalid):
    check_settings(SamplerSettings(**{name: valid}))
    with pytest.raises(InputError):
        check_settings(SamplerSettings(**{name: invalid}))
