from ..base import Method

FAMILY: tuple[Method, ...] = ()

__all__: list[str] = []
