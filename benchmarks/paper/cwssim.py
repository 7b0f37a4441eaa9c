"""Complex-wavelet structural similarity (Wang and Simoncelli) between all pairs of images."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pyrtools.pyramids import SteerablePyramidFreq

WINDOW = 7


def subbands(images: np.ndarray, level: int, orientations: int) -> np.ndarray:
    """One level of each image's complex steerable pyramid, shape (n_images, orientations, height, width)."""
    pyramids = (
        SteerablePyramidFreq(image.astype(np.float64), height=level, order=orientations - 1, is_complex=True)
        for image in images
    )
    return np.array([[pyramid.pyr_coeffs[level - 1, band] for band in range(orientations)] for pyramid in pyramids])


def similarities(bands: np.ndarray) -> np.ndarray:
    """The mean over orientations and windows of 2 |sum(a conj b)| / (sum |a|^2 + sum |b|^2)."""
    windows = sliding_window_view(bands, (WINDOW, WINDOW), axis=(2, 3)).reshape(len(bands), -1, WINDOW**2)
    total = np.zeros((len(bands), len(bands)))
    for window in windows.transpose(1, 0, 2):
        products = np.abs(window @ window.conj().T)
        energy = products.diagonal()
        total += 2 * products / (energy[:, None] + energy)
    return total / windows.shape[1]


def distances(images: np.ndarray, level: int = 4, orientations: int = 16) -> np.ndarray:
    """The paper's 1 / CW-SSIM, with each image at distance 0 from itself."""
    matrix = 1 / similarities(subbands(images, level, orientations))
    np.fill_diagonal(matrix, 0)
    return matrix
