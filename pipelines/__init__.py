"""The command line, study files and reproductions of the source papers."""
