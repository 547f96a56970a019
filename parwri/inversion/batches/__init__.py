"""One batch: its mesh and data, the strategies that it compares, and the model that it keeps."""
