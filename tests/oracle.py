"""The paper's equations in plain float64 NumPy, written as printed and with none of plejax's code."""

import jax
import numpy as np
from numpy.linalg import inv, slogdet
from scipy import ndimage, signal, stats

from plejax import Mixture


def psnr(clean, estimate):
    return 10 * np.log10(255**2 / max(np.mean((clean - np.asarray(estimate, float)) ** 2), 1e-30))


def random_mixture(rng, count, size, scale=1.0):
    factors = rng.normal(size=(count, size, 2 * size)) * rng.uniform(0.3, 2, (count, size, 1))
    covariances = scale**2 * factors @ factors.swapaxes(1, 2) / size
    return Mixture(scale * rng.normal(size=(count, size)), covariances, rng.dirichlet(np.full(count, 5.0)))


def gain(covariance, matrix, sigma):
    return inv(matrix.T @ matrix + sigma**2 * inv(covariance)) @ matrix.T


def estimate(y, mean, covariance, matrix, sigma):
    return mean + gain(covariance, matrix, sigma) @ (y - matrix @ mean)


def energy(f, y, mean, covariance, matrix, sigma):
    """The paper's selection energy at the patch f, divided by sigma^2."""
    misfit = np.sum((matrix @ f - y) ** 2) / sigma**2
    return misfit + (f - mean) @ inv(covariance) @ (f - mean) + slogdet(covariance)[1]


def energies(y, mixture, matrix, sigma, rule="paper"):
    if rule == "paper":
        return [
            energy(estimate(y, mean, covariance, matrix, sigma), y, mean, covariance, matrix, sigma)
            for mean, covariance, _ in zip(*mixture, strict=True)
        ]
    noise, constant = sigma**2 * np.eye(len(y)), len(y) * np.log(2 * np.pi)
    return [
        -2
        * (
            stats.multivariate_normal(matrix @ mean, matrix @ covariance @ matrix.T + noise).logpdf(y)
            + np.log(weight)
        )
        - constant
        for mean, covariance, weight in zip(*mixture, strict=True)
    ]


def m_step(patches, labels, previous, epsilon):
    means, covariances = previous.means.copy(), previous.covariances.copy()
    for label in set(labels) - {-1}:
        members = patches[labels == label]
        means[label] = members.mean(axis=0)
        covariances[label] = (members - means[label]).T @ (members - means[label]) / len(members)
        covariances[label] += epsilon * np.eye(patches.shape[1])
    sizes = np.bincount(labels[labels >= 0], minlength=len(means)) + 1
    return Mixture(means, covariances, sizes / sizes.sum())


def patch_problems(values, known, size, kernel=None):
    """(corner, y_i, U_i) of every patch. With a kernel, a patch is observed only at its centre."""
    channels, matrix = values.shape[2], np.eye(size * size)
    if kernel is not None:
        matrix = np.array(
            [signal.convolve2d(atom.reshape(size, size), kernel, "valid").ravel() for atom in matrix]
        ).T
    inner, matrix = round(len(matrix) ** 0.5), np.kron(matrix, np.eye(channels))
    for row, column in np.ndindex(len(values) - inner + 1, values.shape[1] - inner + 1):
        box = np.s_[row : row + inner, column : column + inner]
        seen = known[box].ravel()
        yield (row, column), values[box].ravel()[seen], matrix[seen]


def average(patches, corners, shape, size, margin=0, weights=None):
    total, count, inner = np.zeros(shape), np.zeros(shape), size - 2 * margin
    for patch, (row, column), weight in zip(patches, corners, weights or [1] * len(corners), strict=True):
        box = np.s_[row : row + inner, column : column + inner]
        total[box] += weight * patch.reshape(size, size, -1)[margin : size - margin, margin : size - margin]
        count[box] += weight
    return total / count


def map_em(
    values, known, mixture, size, sigma, epsilon, iterations, kernel=None, rule="paper", families=None
):
    """The image and the last mixture. With `families`, one of those Gaussians is selected first."""
    corners, observations, matrices = zip(*patch_problems(values, known, size, kernel), strict=True)
    for _ in range(iterations):
        labels, patches = [], []
        for y, matrix in zip(observations, matrices, strict=True):
            scores = np.array(energies(y, mixture, matrix, sigma, rule))
            if families is not None:
                family = np.argmin(energies(y, families, matrix, sigma))
                scores[np.arange(len(scores)) // (len(scores) // len(families.means)) != family] = np.inf
            labels.append(label := scores.argmin())
            patches.append(estimate(y, mixture.means[label], mixture.covariances[label], matrix, sigma))
        patches, labels = np.array(patches), np.array(labels)
        if families is not None:
            families = m_step(
                patches, labels // (len(mixture.means) // len(families.means)), families, epsilon
            )
        mixture = m_step(patches, labels, mixture, epsilon)
    return average(patches, corners, values.shape, size, 0 if kernel is None else len(kernel) // 2), mixture


def selection(values, known, mixture, size, sigma, kernel=None, rule="paper", families=None):
    """Each patch's least energy and its Gaussian. With `families`, one of those is selected first."""
    scores = []
    for _, y, matrix in patch_problems(values, known, size, kernel):
        scores.append(row := np.array(energies(y, mixture, matrix, sigma, rule)))
        if families is not None:
            family = np.argmin(energies(y, families, matrix, sigma))
            row[np.arange(len(row)) // (len(row) // len(families.means)) != family] = np.inf
    return np.min(scores, axis=1), np.argmin(scores, axis=1)


def misfit(image, values, known, kernel=None):
    """The root mean square of U f - y over the known values, with the image reflected at its border."""
    image = np.asarray(image, float)
    if kernel is not None:
        image = ndimage.convolve(image, kernel[..., None])
    return np.sqrt(np.mean((image - values)[known] ** 2))


def admm(y, matrix, denoise, sigma, start, levels, steps, penalty):
    """Plain ADMM on flat images. Yields each round's denoised image and its energy without the prior.

    A round's last data step, and its energy, take the next round's level.
    """

    def fit(anchor, level):
        weight = penalty * sigma**2 / level**2
        return inv(matrix.T @ matrix + weight * np.eye(len(start))) @ (matrix.T @ y + weight * anchor)

    z, u = fit(start, levels[0]), 0
    for level, following in zip(levels, [*levels[1:], levels[-1]], strict=True):
        for step in range(steps):
            x = denoise(z + u, level)
            z = fit(x - u, following if step == steps - 1 else level)
            u = u + z - x
        total = np.sum((matrix @ z - y) ** 2) / sigma**2 + penalty * np.sum((z - x) ** 2) / following**2
        yield x, total / len(x)


def on_device(tree):
    """Float32 JAX arrays, for the code under test."""
    return jax.tree.map(jax.numpy.asarray, tree)
