"""Monte-Carlo comparison of methods with the Cramér-Rao bound (CRB)."""

__all__: list[str] = []
