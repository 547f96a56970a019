"""Automatic first breaks."""
