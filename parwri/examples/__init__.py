"""This package holds the example jobs and generates their models."""
