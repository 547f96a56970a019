"""This package makes the result, the report and the verdict of a finished run."""
