"""The pictures that the examples share. They need the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the axes. Brian2 quantities are drawn
in base units, so a plain time that is given beside one counts as seconds.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from brian2_dca.checks import check_choice, check_integer, check_real
from brian2_dca.progress import progress_bar
from brian2_dca.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage
    from PIL.Image import Image

__all__ = ["lattice", "mean_band", "morphology", "wave_animation", "wave_map"]


def wave_map(
    i: ArrayLike,
    t: ArrayLike,
    shape: tuple[int, int],
    at: float | None = None,
    fade: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a sheet of neurons, each as dark as its last spike is recent.

    Parameters
    ----------
    i, t : array_like
        Neuron index and time of each spike, in any order.
    shape : (int, int)
        Rows and columns. Indices run along the rows, as in `networkx.grid_2d_graph`.
    at : float or Quantity, optional
        The moment shown; later spikes are ignored. Defaults to the last spike.
    fade : float or Quantity, optional
        The age at which a spike has faded to white. Defaults to the greatest age shown.
    ax : Axes, optional
        Where to draw.
    """
    sheet = _Sheet(i, t, shape)
    moment = sheet.end if at is None else _time("at", at)
    ages = next(sheet.ages(np.array([moment])))
    if fade is None:
        limit = float(ages[np.isfinite(ages)].max(initial=0.0)) or 1.0
    else:
        limit = _time("fade", fade, positive=True)
    ax = _axes(ax)
    _draw_ages(ax, ages, limit, _time_unit(t, at, fade))
    return ax


def wave_animation(
    i: ArrayLike,
    t: ArrayLike,
    shape: tuple[int, int],
    path: str | os.PathLike[str],
    *,
    start: float | None = None,
    stop: float | None = None,
    fade: float | None = None,
    frames: int = 100,
    fps: float = 20,
    ax: Axes | None = None,
) -> Axes:
    """Write a looping GIF of wave maps. The axes are left showing the last frame.

    Parameters
    ----------
    i, t, shape
        As for `wave_map`.
    path : path-like
        The file to write, whose name ends in ``.gif``.
    start, stop : float or Quantity, optional
        The moments of the first and last frame. They default to the first and last spike.
    fade : float or Quantity, optional
        The age at which a spike has faded to white. Defaults to a tenth of the time shown.
    frames : int
        How many evenly spaced moments to show.
    fps : float
        Frames per second on playback. Viewers play at most 50.
    ax : Axes, optional
        Where to draw. Its whole figure is recorded, and sets the size of the GIF.
    """
    sheet = _Sheet(i, t, shape)
    first = sheet.begin if start is None else _time("start", start)
    last = sheet.end if stop is None else _time("stop", stop)
    if last <= first:
        raise ValueError(f"stop must be later than start, got start={first} and stop={last}")
    limit = (last - first) / 10 if fade is None else _time("fade", fade, positive=True)
    moments = np.linspace(first, last, check_integer("frames", frames, 2))
    duration = 1000 / check_real("fps", fps, 0.01, 50)
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"path must end in .gif, got {os.fspath(path)!r}")
    unit = _time_unit(t, start, stop, fade)
    with atomic_write(path) as file:
        ax = _axes(ax)
        image = _draw_ages(ax, np.full(sheet.shape, np.inf), limit, unit)
        head, *tail = _record(ax, image, sheet, moments, unit)
        head.save(file, "GIF", save_all=True, append_images=tail, duration=duration, loop=0)
    return ax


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
    """
    sites = np.asarray(values)
    if sites.ndim not in (1, 2) or sites.size == 0:
        raise ValueError(f"values must fill one or two dimensions, got shape {sites.shape}")
    if sites.dtype.kind not in "biuf":
        raise TypeError(f"values must be booleans or real numbers, got {sites.dtype}")
    levels = np.atleast_2d(sites).astype(np.float64)
    finite = levels[np.isfinite(levels)]
    top = float(np.abs(finite).max(initial=0.0)) or 1.0
    ax = _axes(ax)
    if (finite < 0).any():
        image = _draw_grid(ax, levels, "RdBu_r", -top, top)
    else:
        image = _draw_grid(ax, levels, "gray_r", 0.0, top)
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
    """
    x = _times("times", times)
    y = np.asarray(samples, dtype=np.float64)
    if y.ndim != 2 or y.shape[1] != x.size or len(y) == 0:
        raise ValueError(
            f"samples must have shape (runs, {x.size}) with at least one run, got {y.shape}"
        )
    mean = y.mean(axis=0)
    deviation = y.std(axis=0, ddof=1 if len(y) > 1 else 0)
    ax = _axes(ax)
    (line,) = ax.plot(x, mean, label=label)
    ax.fill_between(
        x, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.25, linewidth=0
    )
    if not ax.get_xlabel():
        ax.set_xlabel("time (s)" if _time_unit(times) else "time")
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
    values = values[:] if hasattr(values, "variable") else values  # a view of a Brian2 variable
    if np.shape(values) != shown.shape:
        raise ValueError(f"values must have shape {shown.shape}, got {np.shape(values)}")
    unit = values.get_best_unit() if hasattr(values, "get_best_unit") else 1
    levels = np.full(len(cell), np.nan)
    levels[shown] = values / unit
    ends, widths = _outline(cell, plane)
    ax = _axes(ax)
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


class _Sheet:
    """The checked spikes of a sheet of neurons, in order of time."""

    def __init__(self, i: ArrayLike, t: ArrayLike, shape: tuple[int, int]) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (rows, columns), got {shape!r}")
        rows, columns = (check_integer("shape", side, 1) for side in shape)
        indices, times = np.asarray(i), _times("t", t)
        if indices.shape != times.shape:
            raise ValueError(f"i and t must have one shape, got {indices.shape} and {times.shape}")
        stray = (indices < 0) | (indices >= rows * columns) | (indices != np.floor(indices))
        if stray.any():
            raise ValueError(
                f"i must hold indices into a sheet of {rows} x {columns} neurons, "
                f"got {indices[stray][0]}"
            )
        order = np.argsort(times, kind="stable")
        self.shape = (rows, columns)
        self.indices, self.times = indices[order].astype(np.intp), times[order]
        self.begin = float(self.times[0]) if times.size else 0.0
        self.end = float(self.times[-1]) if times.size else 0.0

    def ages(self, moments: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each neuron's time since its last spike at rising moments, in one pass."""
        latest = np.full(self.shape, -np.inf)
        done = 0
        for moment, end in zip(moments, self.times.searchsorted(moments, "right"), strict=True):
            np.maximum.at(latest.ravel(), self.indices[done:end], self.times[done:end])
            done = end
            yield moment - latest


def _record(
    ax: Axes, image: AxesImage, sheet: _Sheet, moments: np.ndarray, unit: str
) -> Iterator[Image]:
    """Yield the figure at each moment, drawing only what changes from frame to frame."""
    import PIL.Image
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    digits = max(0, int(np.ceil(-np.log10(moments[1] - moments[0]))))
    captions = [f"t = {moment:.{digits}f} {unit}".rstrip() for moment in moments]
    caption = ax.set_title(captions[-1], loc="right")  # the layout has to leave room for it
    changing = [image, *ax.spines.values(), *ax.lines, *ax.collections, *ax.patches, caption]
    changing = sorted([*changing, *ax.texts], key=lambda artist: artist.get_zorder())
    original = ax.figure.canvas
    figure = original.figure
    canvas: Any = FigureCanvasAgg(figure)
    try:
        for artist in changing:
            artist.set_animated(True)
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)
        with progress_bar(len(moments), "frame") as bar:
            for text, ages in zip(captions, sheet.ages(moments), strict=True):
                image.set_data(np.minimum(ages, image.get_clim()[1]))
                caption.set_text(text)
                canvas.restore_region(background)
                for artist in changing:
                    figure.draw_artist(artist)
                pixels = np.asarray(canvas.buffer_rgba())
                red, green, blue = pixels[..., 0], pixels[..., 1], pixels[..., 2]
                if np.array_equal(red, green) and np.array_equal(red, blue):
                    yield PIL.Image.fromarray(red.copy())  # needs no search for a palette
                else:
                    yield PIL.Image.fromarray(pixels[..., :3].copy()).quantize()
                bar.update()
    finally:
        for artist in changing:
            artist.set_animated(False)
        figure.set_canvas(original)


def _draw_ages(ax: Axes, ages: np.ndarray, fade: float, unit: str) -> AxesImage:
    image = _draw_grid(ax, np.minimum(ages, fade), "gray", 0.0, fade)
    ax.figure.colorbar(image, ax=ax, label="time since last spike" + (unit and f" ({unit})"))
    return image


def _draw_grid(ax: Axes, levels: np.ndarray, colours: str, low: float, high: float) -> AxesImage:
    ax.set(xticks=[], yticks=[])
    return ax.imshow(
        levels,
        cmap=colours,
        vmin=low,
        vmax=high,
        # Square sites would leave a chain, or a long history of one, too thin to see.
        aspect="auto" if max(levels.shape) > 4 * min(levels.shape) else "equal",
        # The scales are (nearly) linear, so averaging values is as good as averaging colours.
        interpolation_stage="data",
    )


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "brian2_dca.plotting needs Matplotlib: pip install 'brian2_dca[plot]'"
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _time_unit(*values: Any) -> str:
    """Return "s" if any of these times is a Brian2 quantity."""
    return "s" if any(str(getattr(value, "dim", "")) == "s" for value in values) else ""


def _without_unit(name: str, value: Any) -> np.ndarray:
    if hasattr(getattr(value, "dim", None), "is_dimensionless"):
        if not value.dim.is_dimensionless and not _time_unit(value):
            raise TypeError(f"{name} must be in units of time, got {value!r}")
    return np.asarray(value, dtype=np.float64)


def _time(name: str, value: Any, positive: bool = False) -> float:
    return check_real(name, _without_unit(name, value), positive=positive)


def _times(name: str, value: Any) -> np.ndarray:
    times = _without_unit(name, value)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a one-dimensional sequence, got shape {times.shape}")
    if not np.isfinite(times).all():
        raise ValueError(f"{name} must be finite, got {times[~np.isfinite(times)][0]}")
    return times
