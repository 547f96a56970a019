"""First breaks: automatic picking, traveltimes and tomography."""
