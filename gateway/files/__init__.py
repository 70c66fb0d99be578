"""`send` and `receive`: a file, a pipe or a folder, as a stream of records."""
