"""Stopping a run, saving it, and taking it up again."""
