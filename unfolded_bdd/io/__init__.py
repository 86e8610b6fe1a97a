"""Users' array files, results, checkpoints and saved states."""
