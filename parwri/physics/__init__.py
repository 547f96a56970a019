"""The wave equations. Each folder here implements the interface in `protocol`."""
