"""The roots of a polynomial that is non-negative on the unit circle, compiled.

They come in pairs z and 1/z*. Iterating one of each pair (Aberth's method) costs n² a round, where the
eigenvalues of a companion matrix cost (2n)³, and a double root on the circle is found once.
"""

import numpy as np

from ....core.aliases import Array
from ...kernels.jit import kernel

_MOST_ROUNDS = 500


@kernel
def inner_roots(coefficients: Array) -> tuple[Array, bool]:
    """Return the n roots with |z| ≤ 1 for 2n + 1 coefficients, highest first, and whether all converged.

    A root has converged when the polynomial's value there is within the rounding of its evaluation.
    """
    count = len(coefficients) // 2
    roots, moving = np.empty(count, np.complex128), np.zeros(count, np.int64)
    sizes = np.empty(len(coefficients))
    for i in range(len(coefficients)):
        sizes[i] = abs(coefficients[i].real) + abs(coefficients[i].imag)
    for i in range(count):
        angle, radius = 2 * np.pi * (i + 0.3) / count, 1 - 1 / (count + 1 + 0.5 * (i % 3))
        roots[i], moving[i] = complex(radius * np.cos(angle), radius * np.sin(angle)), 1
    left = count
    for _ in range(_MOST_ROUNDS):
        for i in range(count):
            if not moving[i]:
                continue
            z = roots[i]
            value, slope, rounding, radius = 0j, 0j, 0.0, np.sqrt(z.real**2 + z.imag**2)
            for k in range(len(coefficients)):
                slope = slope * z + value
                value = value * z + coefficients[k]
                rounding = rounding * radius + sizes[k]
            if abs(value.real) + abs(value.imag) <= 2e-15 * rounding:
                moving[i] = 0
                left -= 1
                continue
            repulsion = 0j  # Σ 1/(z - w) over the other roots and every mirror image
            for j in range(count):
                gap, mirrored = z - roots[j], z * roots[j].conjugate() - 1
                repulsion += gap.conjugate() * (1 / (gap.real**2 + gap.imag**2 + 1e-300))
                repulsion += (roots[j] * mirrored).conjugate() * (
                    1 / (mirrored.real**2 + mirrored.imag**2 + 1e-300)
                )
            divisor = slope - value * repulsion
            z -= value * divisor.conjugate() * (1 / (divisor.real**2 + divisor.imag**2 + 1e-300))
            square = z.real**2 + z.imag**2
            roots[i] = z * (1 / square) if square > 1 else z
        if not left:
            break
    return roots, left == 0
