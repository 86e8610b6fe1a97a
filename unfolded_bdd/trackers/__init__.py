"""The methods, the options that they share, and the registry."""
