"""A scalar function of many arrays as one operation, StableHLO's `map`, which JAX does not offer.

XLA would cut the same arithmetic, written on arrays, into dozens of GPU kernels.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

_MAP = Primitive("ngdag_map")


def elementwise(function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
    """`function` at each position of the arguments: pytrees of arrays of one type, broadcast."""
    leaves, tree = jax.tree.flatten(arguments)
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in leaves))
    operands = (jnp.broadcast_to(leaf, shape) for leaf in leaves)
    return _MAP.bind(*operands, function=function, tree=tree)


def _on_leaves(*leaves: jax.Array, function: Callable, tree: Any) -> jax.Array:
    return function(*jax.tree.unflatten(tree, leaves))


def _batched(operands: tuple, axes: tuple, **parameters: Any) -> tuple[jax.Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    moved = (batching.bdim_at_front(operand, axis, size) for operand, axis in pairs)
    return _MAP.bind(*moved, **parameters), 0


def _lowered(context: Any, *operands: Any, **parameters: Any) -> Any:
    (result,) = context.avals_out
    scalar = jax.core.ShapedArray((), result.dtype)
    axes = ir.DenseI64ArrayAttr.get(list(range(result.ndim)))
    operation = stablehlo.MapOp(operands[0].type, operands, axes)
    scalar_type = ir.RankedTensorType.get([], operands[0].type.element_type)
    body = operation.computation.blocks.append(*[scalar_type] * len(operands))
    inner = context.replace(avals_in=[scalar] * len(operands), avals_out=[scalar])
    with ir.InsertionPoint(body):
        lower = mlir.lower_fun(_on_leaves, multiple_results=False)
        stablehlo.return_(lower(inner, *body.arguments, **parameters))
    return operation.results


_MAP.def_impl(_on_leaves)
_MAP.def_abstract_eval(lambda first, *_, **__: first.update(weak_type=False))
batching.primitive_batchers[_MAP] = _batched
mlir.register_lowering(_MAP, _lowered)
