"""Define the schema of the job file, and read it."""
