"""Total variation as a penalty."""
