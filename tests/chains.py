"""`fit` and `fit_many` for tests of the chains, which a small table would not get by default."""

from functools import partial

import ngdag_jax

fit = partial(ngdag_jax.fit, sampler="fast")
fit_many = partial(ngdag_jax.fit_many, sampler="fast")
