"""Predicted data and their Jacobian. Each folder here implements the interface in `protocol`."""
