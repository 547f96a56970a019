"""This package makes predicted traces and migrated images from a finished run."""
