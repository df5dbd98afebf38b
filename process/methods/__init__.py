"""The table of methods. It is public as `gridless.process.METHODS`; the modules here are private."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

from . import atomic_norm, classical, maximum_likelihood, projections, sparse
from .base import Method

_FAMILIES = {
    "Maximum likelihood": maximum_likelihood,
    "Beamformers and subspace": classical,
    "Alternating projections": projections,
    "Atomic norm": atomic_norm,
    "Sparse, from a grid": sparse,
}
METHODS: Mapping[str, Method] = MappingProxyType(
    {
        method.name: replace(method, family=heading)
        for heading, module in _FAMILIES.items()
        for method in module.FAMILY
    }
)

__all__: list[str] = []
