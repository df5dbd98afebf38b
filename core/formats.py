"""The formats of result tables."""

RESULT_FORMATS = {"csv": (".csv",), "jsonl": (".jsonl", ".ndjson"), "h5": (".h5", ".hdf5")}
"""Each format's name, and the endings of its files."""
