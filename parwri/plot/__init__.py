"""Draw the figures and write the HTML report."""
