"""The node models that a fit can name. Each is imported late, since that may load JAX."""

# What `--equations` can name, with the "module:Class" of its `NodeModel`.
EQUATIONS = {"linear": "ngdag_jax.models.linear_gaussian.model:LinearGaussian"}
# What "linear" becomes where the rows come in conditions.
ENVIRONMENTS = "ngdag_jax.models.environments.model:Environments"
