"""Rigid transforms, as (4, 4) matrices that act on columns of x, y, z and 1."""

import numpy as np

from tpsengine.arrays import FloatArray


def mapped(matrix: FloatArray, points_mm: FloatArray) -> FloatArray:
    """The last axis of the points is x, y and z."""
    return np.asarray(np.einsum("ij,...j->...i", matrix[:3, :3], points_mm) + matrix[:3, 3])


def inverse(matrix: FloatArray) -> FloatArray:
    found = np.eye(4)
    found[:3, :3], found[:3, 3] = matrix[:3, :3].T, -matrix[:3, :3].T @ matrix[:3, 3]
    return found


def angles_deg(matrix: FloatArray) -> FloatArray:
    """Right-handed turns about the fixed axes x, y and z, made in that order."""
    about_y = np.arctan2(-matrix[2, 0], np.hypot(matrix[0, 0], matrix[1, 0]))
    about_x, about_z = np.arctan2(*matrix[2, 1:3]), np.arctan2(matrix[1, 0], matrix[0, 0])
    return np.degrees([about_x, about_y, about_z])


def turn_deg(matrix: FloatArray) -> float:
    """The whole rotation, about its own axis."""
    return float(np.degrees(np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1))))
