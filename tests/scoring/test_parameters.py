import jax
import numpy as np
import pytest

from ngdag_jax.backend.programs import numerics
from ngdag_jax.models.linear_gaussian.draws import draw_coefficients, draw_variances


@pytest.mark.parametrize(
    ("program", "shapes"),
    [(draw_variances, [(8,), (8,), (8,)]), (draw_coefficients, [(8,), (8, 4), (8, 4, 4)])],
    ids=["variances", "coefficients"],
)
def test_the_draws_lower_for_cuda(program, shapes):
    with numerics():
        arguments = np.zeros(2, np.uint32), np.zeros((8, 2), np.uint32), *map(np.ones, shapes)
        exported = jax.export.export(jax.jit(program), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].dtype == np.float64
    assert "callback" not in exported.mlir_module()
