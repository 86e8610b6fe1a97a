"""The filter of `adaptive`, which learns the power and dynamics of each beam."""
