"""Tensor helpers, solvers and small networks. Nothing here knows about channels."""
