"""Example jobs, and the models that the package generates for them."""
