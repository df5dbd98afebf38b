"""The profiles that ship with gridless, as TOML files."""

__all__: list[str] = []
