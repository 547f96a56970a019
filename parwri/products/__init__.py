"""Predicted traces and migrated images, which are made from a finished run."""
