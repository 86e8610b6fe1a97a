"""The maths: pure functions on named tuples of tensors, and the VAMP layer built from them."""
