"""A multifrontal LU on the grid's own nested dissection, with every front dense."""
