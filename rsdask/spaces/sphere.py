"""Latitudes and longitudes as points on a sphere the size of the Earth, where chords rise with the arcs."""

import numpy as np

from rsdask.errors import InputError

EARTH_RADIUS_KM = 6371.0088  # the mean radius


def on_sphere(degrees: np.ndarray) -> np.ndarray:
    """Kilometres from the centre, along three axes."""
    degrees = degrees.astype(np.float64)
    if len(outside := np.flatnonzero((np.abs(degrees) > (90, 360)).any(axis=1))):
        raise InputError(
            "The row ({:g}, {:g}) is no latitude and longitude in degrees.".format(*degrees[outside[0]]),
            "Latitude, from -90 to 90, comes first; if it is second here, give --columns 2,1.",
        )
    # So that one place has one point: a pole at any longitude, and 180 east or west.
    longitude = np.where(np.abs(degrees[:, 0]) == 90, 0, degrees[:, 1] % 360)
    north, east = np.radians(degrees[:, 0]), np.radians(longitude)
    return EARTH_RADIUS_KM * np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)


def arcs(chords: np.ndarray) -> np.ndarray:
    """Kilometres along the surface. An infinite length, which stands for no neighbour, stays so."""
    lengths = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))
    return np.where(np.isinf(chords), chords, lengths)
