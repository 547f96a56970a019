"""The result, report and verdict of a finished run."""
