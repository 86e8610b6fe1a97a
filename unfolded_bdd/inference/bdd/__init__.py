"""VAMP with the birth-death-drift prior, and the learning of its parameters."""
