"""The pictures that the examples share. They need the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the axes. Brian2 quantities are drawn
in base units, so a plain time that is given beside one counts as seconds.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from brian2_dca.analysis.axes import axes_or_new, draw_grid, time_unit
from brian2_dca.analysis.spikes import finite_times
from brian2_dca.analysis.wave_pictures import wave_animation, wave_map, wave_movie
from brian2_dca.checks import check_choice
from brian2_dca.quantities import values_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["lattice", "mean_band", "morphology", "wave_animation", "wave_map", "wave_movie"]


def lattice(values: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw one value for each site of a chain or a two-dimensional lattice.

    Parameters
    ----------
    values : array_like
        Booleans are drawn black on white. Counts get a grey scale from zero. If any value is
        negative, as in the difference of two species, the scale runs from blue to red, with white
        at zero.
    ax : Axes, optional
        Where to draw.

    Examples
    --------
    >>> ax = dca.plotting.lattice(dca.lattice.Epitaxy(32).occupied)
    """
    sites = np.asarray(values)
    if sites.ndim not in (1, 2) or sites.size == 0:
        raise ValueError(f"values must fill one or two dimensions, got shape {sites.shape}")
    if sites.dtype.kind not in "biuf":
        raise TypeError(f"values must be booleans or real numbers, got {sites.dtype}")
    levels = np.atleast_2d(sites).astype(np.float64)
    finite = levels[np.isfinite(levels)]
    top = float(np.abs(finite).max(initial=0.0)) or 1.0
    ax = axes_or_new(ax)
    if (finite < 0).any():
        image = draw_grid(ax, levels, "RdBu_r", -top, top)
    else:
        image = draw_grid(ax, levels, "gray_r", 0.0, top)
    if sites.dtype.kind != "b":
        bar = ax.figure.colorbar(image, ax=ax)
        if sites.dtype.kind != "f":
            bar.ax.locator_params(axis="y", integer=True)
    return ax


def mean_band(
    times: ArrayLike, samples: ArrayLike, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """Draw the mean over runs, in a band of one standard deviation to either side.

    Parameters
    ----------
    times : array_like
        The sample times.
    samples : array_like
        Of shape ``(runs, len(times))``, such as the list that `ensemble` returns.
    ax : Axes, optional
        Where to draw. Each call takes the next colour.
    label : str, optional
        The line's entry in the legend.

    Examples
    --------
    >>> ax = dca.plotting.mean_band([0, 1, 2], [[0, 1, 4], [0, 3, 6]], label="two runs")
    """
    x = finite_times("times", times)
    y = np.asarray(samples, dtype=np.float64)
    if y.ndim != 2 or y.shape[1] != x.size or len(y) == 0:
        raise ValueError(
            f"samples must have shape (runs, {x.size}) with at least one run, got {y.shape}"
        )
    mean = y.mean(axis=0)
    deviation = y.std(axis=0, ddof=1 if len(y) > 1 else 0)
    ax = axes_or_new(ax)
    (line,) = ax.plot(x, mean, label=label)
    ax.fill_between(
        x, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.25, linewidth=0
    )
    if not ax.get_xlabel():
        ax.set_xlabel("time (s)" if time_unit(times) else "time")
    if label is not None:
        ax.legend()
    return ax


def morphology(
    cell: Any,
    values: Any = "v",
    where: Any = None,
    *,
    plane: str = "xy",
    limits: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cell, with each compartment in the colour of its value.

    Parameters
    ----------
    cell : CableCell, CableGroup or SpatialNeuron
    values : str or array_like
        The name of a variable of the cell, or one value for each compartment that is drawn.
    where : str or indices, optional
        The compartments that have values, as for `CableCell.insert`. The others are grey.
    plane : str
        The coordinates of the two axes.
    limits : pair, optional
        The values at the ends of the colour scale.
    label : str, optional
        The title of the colour scale. By default the variable's name.
    ax : Axes, optional
        Where to draw.

    Examples
    --------
    >>> shape = Cylinder(diameter=2*um, x=[0, 300]*um, n=9)
    >>> ax = dca.plotting.morphology(dca.CableCell(shape), "distance")
    """
    check_choice("plane", plane, [a + b for a in "xyz" for b in "xyz" if a != b])
    cell = getattr(cell, "compartments", cell)
    shown = np.arange(len(cell)) if where is None else where
    shown = cell.region(shown) if hasattr(cell, "region") else np.arange(len(cell))[shown]
    if isinstance(values, str):
        label, values = (
            label or values,
            np.broadcast_to(getattr(cell, values)[:], len(cell), True)[shown],
        )
    values = values_of(values)
    if np.shape(values) != shown.shape:
        raise ValueError(f"values must have shape {shown.shape}, got {np.shape(values)}")
    unit = values.get_best_unit() if hasattr(values, "get_best_unit") else 1
    levels = np.full(len(cell), np.nan)
    levels[shown] = values / unit
    ends, widths = _outline(cell, plane)
    ax = axes_or_new(ax)
    from matplotlib import collections, colormaps

    # Thin branches would vanish if drawn to scale, so they are lines, and only thick ones are.
    span = np.ptp(ends.reshape(-1, 2), axis=0).max() + widths.max()
    order = np.argsort(widths)
    lines = collections.LineCollection(
        list(ends[order]),
        array=np.ma.masked_invalid(levels[order]),
        cmap=colormaps["viridis"].with_extremes(bad="0.8"),
        linewidths=np.clip(widths[order] / span * 250, 0, 60) + 0.9,
        capstyle="round",
    )
    if limits is not None:
        lines.set_clim(*(float(limit / unit) for limit in limits))
    ax.add_collection(lines)
    ax.autoscale()
    ax.set(xlabel=f"{plane[0]} (µm)", ylabel=f"{plane[1]} (µm)")
    ax.set_aspect("equal", adjustable="datalim")
    title = (label or "") + ("" if getattr(unit, "is_dimensionless", True) else f" ({unit})")
    ax.figure.colorbar(lines, ax=ax, label=title.strip())
    return ax


def _outline(cell: Any, plane: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each compartment's two ends and its diameter, in um."""
    shape = vars(cell).get("_shape")
    if shape is not None and "z" in cell.variables and np.isfinite(shape.ends).all():
        centres = np.column_stack([cell.x_[:], cell.y_[:], cell.z_[:]])
        moved = shape.ends + (centres - shape.ends.mean(axis=1))[:, None]
        return 1e6 * moved[:, :, [*map("xyz".index, plane)]], 1e6 * shape.diameter
    if not hasattr(cell, "morphology"):
        raise ValueError(f"a section of {cell.name} has no coordinates; see generate_coordinates()")
    pending, ends, widths = [cell.morphology.generate_coordinates()], [], []
    while pending:
        section = pending.pop()
        pending += reversed(list(section.children))
        ends.append([[getattr(section, f"{end}_{x}_") for x in plane] for end in ("start", "end")])
        widths.append(np.asarray(section.diameter))
    joined = np.concatenate([np.reshape(x, (2, 2, -1)) for x in ends], axis=2)
    return 1e6 * joined.transpose(2, 0, 1), 1e6 * np.concatenate(widths)
