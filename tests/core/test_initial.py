import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.fft import dctn

from plejax import core


def test_bases_are_orthonormal_with_dc_first():
    for basis in (
        *core.directional_bases(8, 18)[0],
        *core.position_bases(8, 3, 4).reshape(-1, 64, 64),
        core.dct_basis(8),
    ):
        assert_allclose(basis.T @ basis, np.eye(64), atol=1e-10)
        assert_allclose(basis[:, 0], 1 / 8)


def test_dct_atoms_are_scipys_from_low_frequency_to_high():
    spectra = dctn(core.dct_basis(5).T.reshape(25, 5, 5), axes=(1, 2), norm="ortho").reshape(25, 25)
    assert_allclose(spectra.max(axis=1), 1)
    assert (np.diff(np.hypot(*np.divmod(spectra.argmax(axis=1), 5))) >= 0).all()


@pytest.mark.parametrize("index", [0, 3, 9, 14])
def test_a_direction_explains_its_own_edges_best(index):
    rows, columns = np.indices((8, 8)) - 3.5
    angle = np.pi * index / 18
    edge = np.tanh((rows * np.cos(angle) + columns * np.sin(angle) - 0.7) / 2).ravel()
    captured = ((edge @ core.directional_bases(8, 18)[0][:, :, :5]) ** 2).sum(axis=1)
    assert captured.argmax() == index
    assert captured.max() > 0.95 * edge @ edge


def test_position_atoms_step_where_their_edge_is():
    steps = [
        np.abs(np.diff(basis[:, 1].reshape(12, 12)[:, 6])).argmax()
        for basis in core.position_bases(12, 2, 12)[0]
    ]
    assert np.abs(np.array(steps) + 0.5 - np.arange(12))[3:9].max() <= 1.5


def test_bases_are_built_once_and_cannot_be_changed():
    assert core.directional_bases(6, 4) is core.directional_bases(6, 4)
    with pytest.raises(ValueError, match="read-only"):
        core.directional_bases(6, 4)[0][0] = 0


def test_the_papers_mixture_has_one_spectrum_and_independent_channels():
    gray, colour = core.edge_mixture(6), core.edge_mixture(6, 3)
    assert gray.covariances.shape == (19, 36, 36)
    for covariance in np.asarray(gray.covariances, float):
        assert_allclose(np.linalg.eigvalsh(covariance)[::-1], core.initial_eigenvalues(6), rtol=1e-3)
    assert_allclose(colour.covariances, np.kron(gray.covariances, np.eye(3)[None]))
    assert len(core.edge_mixture(6, directions=0).weights) == 1


def test_the_stationary_mixture_is_positive_semidefinite_without_dc():
    covariances = np.asarray(core.stationary_mixture(6, 2, 4, stripes=(0.25,)).covariances, float)
    assert len(covariances) == 4 + 3 + 3 + 4
    assert np.linalg.eigvalsh(covariances).min() > -1e-2
    assert_allclose(covariances.sum(axis=2), 0, atol=1e-2)
