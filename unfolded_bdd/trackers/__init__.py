"""One `Tracker` interface, and one file per family of methods."""
