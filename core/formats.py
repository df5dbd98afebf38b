"""The formats of result tables. The command line reads them without loading any numerics."""

RESULT_FORMATS = {"csv": (".csv",), "jsonl": (".jsonl", ".ndjson"), "h5": (".h5", ".hdf5")}
"""Each format's name, and the endings of its files."""
