"""Writing a stream to HDF5 so that it survives a crash, and watching its levels meanwhile."""

__all__: list[str] = []
