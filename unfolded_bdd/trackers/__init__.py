"""One file per method, the options that they share, and the registry."""
