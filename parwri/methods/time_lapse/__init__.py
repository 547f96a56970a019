"""The change between two surveys of one earth."""
