"""JAX and the hardware: compiling, caching, devices, hosts, and array helpers."""
