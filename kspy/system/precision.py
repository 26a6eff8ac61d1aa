"""What `precision` sets. The values were fitted to CP2K references; see docs/theory.md."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Precision:
    #: Two-centre integrals below this are left out; it sets the pattern of H, S and P.
    integral: float
    #: The charge that may be lost from one product of two Gaussians.
    product: float
    #: The fraction of a product's Fourier transform that a coarse grid may alias.
    aliasing: float
    #: The default bound on the SCF residual.
    tolerance: float

    def tightened(self, digits: int) -> Precision:
        """The screening thresholds divided by 10^digits. The SCF's tolerance stays."""
        scale = 10**digits
        return Precision(
            self.integral / scale, self.product / scale, self.aliasing / scale, self.tolerance
        )


PRECISIONS = {
    "normal": Precision(integral=1e-9, product=3e-8, aliasing=3e-7, tolerance=1e-6),
    "tight": Precision(integral=1e-11, product=3e-10, aliasing=3e-9, tolerance=1e-8),
}
