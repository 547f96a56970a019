"""The command line parses arguments, runs a command and chooses the exit code."""
