"""The table of methods. It is public as `gridless.process.METHODS`; the modules here are private."""

from collections.abc import Mapping
from types import MappingProxyType

from . import atomic_norm, classical, maximum_likelihood, projections, sparse
from .base import Method

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        method.name: method
        for family in (maximum_likelihood, classical, projections, atomic_norm, sparse)
        for method in family.FAMILY
    }
)

__all__: list[str] = []
