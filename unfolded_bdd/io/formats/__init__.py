"""One file per file format. Each lists a file's arrays, and reads one only when asked."""
