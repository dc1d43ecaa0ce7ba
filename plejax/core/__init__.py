"""The mathematics, as pure JAX functions on (H, W, C) pictures, (D, H, W, C) volumes and patches."""

from plejax.core.bases import dct_basis, directional_bases, position_bases
from plejax.core.groups import match_patches
from plejax.core.initial import (
    edge_mixture,
    initial_eigenvalues,
    mixture_from_covariances,
    position_mixture,
    stationary_mixture,
)
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Composition, Convolution, Identity, Mask, Operator, Stack, Subsample
from plejax.core.patches import add_patches, average_patches, extract_patches, patch_grid, patch_window
from plejax.core.radon import Radon
from plejax.core.selection import energies, penalties, select
from plejax.core.sensing import BlockMatrix, Fourier
from plejax.core.varying import VaryingBlur
from plejax.core.wiener import WienerFilter, apply_filters, wiener_filter, wiener_filters

__all__ = [
    "BlockMatrix",
    "Composition",
    "Convolution",
    "Fourier",
    "Identity",
    "Mask",
    "Mixture",
    "Operator",
    "Radon",
    "Stack",
    "Subsample",
    "VaryingBlur",
    "WienerFilter",
    "add_patches",
    "apply_filters",
    "average_patches",
    "dct_basis",
    "directional_bases",
    "edge_mixture",
    "energies",
    "extract_patches",
    "initial_eigenvalues",
    "m_step",
    "match_patches",
    "mixture_from_covariances",
    "patch_grid",
    "patch_window",
    "penalties",
    "position_bases",
    "position_mixture",
    "select",
    "stationary_mixture",
    "wiener_filter",
    "wiener_filters",
]
