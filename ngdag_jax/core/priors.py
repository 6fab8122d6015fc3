"""The priors that `--prior` can name. Their scores are imported late, since that loads JAX."""

from typing import NamedTuple


class PriorEntry(NamedTuple):
    title: str
    score: str  # "module:Class" of its `LocalScore`


PRIORS = {
    "ng": PriorEntry("normal-gamma", "ngdag_jax.scoring.priors.normal_gamma:NormalGamma"),
    "nig": PriorEntry(
        "normal-inverse-gamma", "ngdag_jax.scoring.priors.normal_inverse_gamma:NormalInverseGamma"
    ),
}
