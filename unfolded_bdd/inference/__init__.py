"""The maths, one folder per family of methods. It knows nothing of units, files or callers."""
