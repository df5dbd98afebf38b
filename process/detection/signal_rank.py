"""How many principal components to keep, when the number of sources is given."""

from ...core.aliases import Array

_NO_GAP = 0.75  # with less, the weaker eigenvalue of a close pair would often be taken for no gap


def noise_floor(values: Array, sensors: int) -> float:
    """Return the least eigenvalue of Y·Yᴴ (M, M), given its min(M, L) largest, falling."""
    return values[len(values) - 1] if len(values) == sensors else 0.0


def has_gap(values: Array, count: int, sensors: int) -> bool:
    """Whether the first `count` eigenvalues stand clear of the rest.

    If not, the sources are faint or there are more of them, and the eigenvectors on either side of the cut
    are mixtures: a signal subspace of `count` dimensions would leave part of a source out.
    """
    if len(values) <= count or values[count] < 1e-13 * values[0]:
        return True
    floor = noise_floor(values, sensors)
    return values[count] - floor <= _NO_GAP * (values[count - 1] - floor)
