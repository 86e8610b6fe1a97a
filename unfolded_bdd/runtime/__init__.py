"""Trackers as graphs: `compile=True`, the cache of packages, and export to C++.

No tracker or part imports this package. Their only tie to it is `numerics/branches.py`.
"""
