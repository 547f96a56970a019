"""The grid and its meshes, the medium with its bounds, the sea floor, topography and wells."""
