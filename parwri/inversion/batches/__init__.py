"""One batch: its mesh and data, the methods that it tries, and the model that it keeps."""
