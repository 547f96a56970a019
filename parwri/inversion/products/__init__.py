"""What is made from a finished run: predicted traces, and an image."""
