"""Turns the outlines of a soma into a body of revolution, as NEURON's Import3d does."""

import itertools

import numpy as np

from brian2_dca.cable.tracing import Branch, Fault

#: Import3d's numbers of points around an outline, and along the soma.
AROUND, ALONG = 101, 21


def _evenly_spaced(outline: np.ndarray) -> np.ndarray:
    """As in Import3d, this goes from the first point to the last, and ignores z."""
    arc = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(outline[:, :2], axis=0), axis=1)))
    places = np.linspace(0, arc[-1], AROUND)
    return np.transpose([np.interp(places, arc, x) for x in outline.T])


def _revolved(outline: np.ndarray) -> np.ndarray:
    """Return points along the outline's longest axis, with its widths there."""
    points = _evenly_spaced(outline)
    centre = points.mean(axis=0)
    points -= centre
    _, across, along = np.linalg.eigh(points.T @ points)[1].T
    along = along * np.sign(along[np.argmax(np.abs(along))])
    flat = np.linalg.norm(across[:2])
    ring = np.column_stack([points @ along, points[:, :2] @ across[:2] / max(flat, 1e-6)])
    ring = np.roll(ring, -np.argmax(ring[:, 0]), axis=0)
    turn = np.argmin(ring[:, 0])
    if flat < 1e-6 or not turn:
        raise Fault("the outline of the soma encloses no area in the x-y plane")
    sides = [
        side[side[:, 0] > np.append(-np.inf, np.maximum.accumulate(side[:-1, 0]))]
        for side in (ring[:turn][::-1], ring[turn:])
    ]
    ends = np.sort(np.concatenate(sides)[:, 0])[[1, -2]]
    places = np.linspace(ends[0], ends[1], ALONG)
    widths = np.abs(np.interp(places, *sides[0].T) - np.interp(places, *sides[1].T))
    widths[[0, -1]] = (widths[[0, -1]] + widths[[1, -2]]) / 2
    return np.column_stack([centre + np.outer(places, along), widths])


def _as_circle(outline: np.ndarray) -> np.ndarray:
    """The diameter is the mean radius plus that of a circle with the same perimeter."""
    points = _evenly_spaced(outline)
    centre = points.mean(axis=0)
    perimeter = np.linalg.norm(outline - np.roll(outline, 1, axis=0), axis=1).sum()
    return np.append(centre, np.linalg.norm(points - centre, axis=1).mean() + perimeter / 2 / np.pi)


def soma_of(outlines: list[np.ndarray]) -> Branch:
    for one, other in itertools.pairwise(outlines):
        if ((one.min(0) > other.max(0)) | (other.min(0) > one.max(0)))[:2].any():
            raise Fault("there is a second soma, at ({:g}, {:g}, {:g})".format(*other[0]))
    if len(outlines) == 1:
        return Branch("soma", _revolved(outlines[0]))
    points = np.array([_as_circle(outline) for outline in outlines])
    if abs(np.sign(np.diff(points[:, 2]).round(6)).sum()) < len(points) - 1:
        raise Fault("the outlines of the soma are not a stack that rises or falls in z")
    return Branch("soma", points)
