"""Compiling with numba: the decorators, SIMD values, and linear algebra for small matrices."""

__all__: list[str] = []
