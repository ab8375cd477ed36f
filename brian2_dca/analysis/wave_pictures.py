"""Maps and movies of the time since each neuron's last spike."""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from brian2_dca.analysis.axes import axes_or_new, draw_grid, of_matplotlib, time_unit
from brian2_dca.analysis.spikes import in_order_of_time
from brian2_dca.checks import check_integer, check_real
from brian2_dca.progress import progress_bar
from brian2_dca.quantities import seconds
from brian2_dca.space import Space
from brian2_dca.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def wave_map(
    i: ArrayLike,
    t: ArrayLike,
    shape: tuple[int, int] | None = None,
    at: float | None = None,
    fade: float | None = None,
    ax: Axes | None = None,
    *,
    positions: Any = None,
) -> Axes:
    """Draw a layer of neurons, each as dark as its last spike is recent.

    Parameters
    ----------
    i, t : array_like
        Neuron index and time of each spike, in any order.
    shape : (int, int)
        The rows and columns of a sheet. Indices run along the rows, as in `networkx.grid_2d_graph`.
    at : float or Quantity, optional
        The moment shown; later spikes are ignored. Defaults to the last spike.
    fade : float or Quantity, optional
        The age at which a spike has faded to white. Defaults to the greatest age shown.
    ax : Axes, optional
        Where to draw.
    positions : array_like or Quantity
        In place of `shape`, a row of x and y for each neuron.

    Examples
    --------
    >>> xy = np.random.rand(500, 2)
    >>> ax = dca.plotting.wave_map(np.arange(500), xy[:, 0], positions=xy, at=0.7, fade=0.3)
    """
    layer = _Layer(i, t, shape, positions)
    moment = layer.end if at is None else _time("at", at)
    ages = next(layer.ages(np.array([moment])))
    if fade is None:
        limit = float(ages[np.isfinite(ages)].max(initial=0.0)) or 1.0
    else:
        limit = _time("fade", fade, positive=True)
    ax = axes_or_new(ax)
    layer.draw(ax, ages, limit, time_unit(t, at, fade))
    return ax


def wave_movie(
    i: ArrayLike,
    t: ArrayLike,
    path: str | os.PathLike[str],
    *,
    shape: tuple[int, int] | None = None,
    positions: Any = None,
    start: float | None = None,
    stop: float | None = None,
    fade: float | None = None,
    frames: int = 100,
    fps: float = 20,
    ax: Axes | None = None,
) -> Axes:
    """Write a movie of wave maps. The axes are left showing the last frame.

    Parameters
    ----------
    i, t, shape, positions
        As for `wave_map`.
    path : path-like
        The file to write. Its name ends in ``.gif``, or in ``.mp4`` if you have FFmpeg.
    start, stop : float or Quantity, optional
        The moments of the first and last frame. They default to the first and last spike.
    fade : float or Quantity, optional
        The age at which a spike has faded to white. Defaults to a tenth of the time shown.
    frames : int
        How many evenly spaced moments to show.
    fps : float
        Frames per second on playback. Viewers play at most 50.
    ax : Axes, optional
        Where to draw. Its whole figure is recorded, and sets the size of the movie.

    Examples
    --------
    >>> i = np.arange(100)
    >>> ax = dca.plotting.wave_movie(i, i % 10, "front.gif", shape=(10, 10), frames=3)
    """
    layer = _Layer(i, t, shape, positions)
    if not len(layer.times) and stop is None:
        raise ValueError("there are no spikes to show; give stop= for an empty movie")
    first = layer.begin if start is None else _time("start", start)
    last = layer.end if stop is None else _time("stop", stop)
    if last <= first:
        raise ValueError(f"stop must be later than start, got start={first} and stop={last}")
    limit = (last - first) / 10 if fade is None else _time("fade", fade, positive=True)
    moments = np.linspace(first, last, check_integer("frames", frames, 2))
    writer, unit = _writer(path, check_real("fps", fps, 0.01, 50)), time_unit(t, start, stop, fade)
    digits = max(0, int(np.ceil(-np.log10(moments[1] - moments[0]))))
    captions = [f"t = {moment:.{digits}f} {unit}".rstrip() for moment in moments]
    with atomic_write(path) as file, tempfile.TemporaryDirectory() as folder:
        ax = axes_or_new(ax)
        picture = layer.draw(ax, np.full(layer.shape, np.inf), limit, unit)
        caption = ax.set_title(captions[-1], loc="right")  # the layout has to leave room for it
        draft = Path(folder, Path(path).name)
        with (
            _fixed_layout(figure := ax.figure.canvas.figure),
            writer.saving(figure, draft, figure.dpi),
            progress_bar(len(moments), "frame") as bar,
        ):
            for text, ages in zip(captions, layer.ages(moments), strict=True):
                picture.set_array(np.minimum(ages, limit))
                caption.set_text(text)
                writer.grab_frame()
                bar.update()
        file.write(draft.read_bytes())
    return ax


def wave_animation(
    i: ArrayLike, t: ArrayLike, shape: tuple[int, int], path: str | os.PathLike[str], **options: Any
) -> Axes:
    """Write the `wave_movie` of a sheet, with the same options.

    Examples
    --------
    >>> ax = dca.plotting.wave_animation([0, 1], [0, 1], (1, 2), "two.gif", frames=2)
    """
    return wave_movie(i, t, path, shape=shape, **options)


class _Layer:
    """The checked spikes of a sheet or of scattered neurons, in order of time."""

    def __init__(self, i: ArrayLike, t: ArrayLike, shape: Any, positions: Any) -> None:
        if (shape is None) == (positions is None):
            raise TypeError("give either shape= or positions=")
        self.space = None if positions is None else Space(positions)
        if self.space:
            if len(self.space.box) != 2:
                raise ValueError(f"positions must have x and y, got shape {np.shape(positions)}")
            self.shape: tuple[int, ...] = (len(self.space.points),)
            whose = f"the {self.shape[0]} positions"
        elif np.shape(shape) == (2,):
            self.shape = tuple(check_integer("shape", side, 1) for side in shape)
            whose = f"a sheet of {self.shape[0]} x {self.shape[1]} neurons"
        else:
            raise ValueError(f"shape must be (rows, columns), got {shape!r}")
        self.indices, self.times, _ = in_order_of_time(i, t, math.prod(self.shape), whose)
        self.begin = float(self.times[0]) if self.times.size else 0.0
        self.end = float(self.times[-1]) if self.times.size else 0.0

    def ages(self, moments: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each neuron's time since its last spike at rising moments, in one pass."""
        latest = np.full(self.shape, -np.inf)
        done = 0
        for moment, end in zip(moments, self.times.searchsorted(moments, "right"), strict=True):
            np.maximum.at(latest.ravel(), self.indices[done:end], self.times[done:end])
            done = end
            yield moment - latest

    def draw(self, ax: Axes, ages: np.ndarray, fade: float, unit: str) -> Any:
        if self.space:
            picture = _draw_dots(ax, self.space, np.minimum(ages, fade), fade)
        else:
            picture = draw_grid(ax, np.minimum(ages, fade), "gray", 0.0, fade)
        ax.figure.colorbar(picture, ax=ax, label="time since last spike" + (unit and f" ({unit})"))
        return picture


def _draw_dots(ax: Axes, space: Space, ages: np.ndarray, fade: float) -> Any:
    """A dot is as wide as the mean spacing, and lets through what is darker beneath it."""
    from matplotlib import collections, colors

    points, names = space.points, list("xy")
    if space.unit is not None:
        unit = (np.abs(points).max() * space.unit).get_best_unit()
        points, names = points / float(unit), [f"{x} ({unit})".replace("(u", "(µ") for x in names]
    sides = np.ptp(points, axis=0)
    width = max(np.sqrt(sides.prod() / len(points)), sides.max() / len(points)) or 1.0
    dots = collections.EllipseCollection(
        width,
        width,
        0,
        units="xy",
        offsets=points,
        offset_transform=ax.transData,
        array=ages,
        cmap=colors.LinearSegmentedColormap.from_list("ink", [(0, 0, 0, 1), (0, 0, 0, 0)]),
        clim=(0, fade),
        linewidths=0,
    )
    ax.add_collection(dots)
    low, high = points.min(axis=0) - width, points.max(axis=0) + width
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], ylabel=names[1])
    ax.set_aspect("equal")
    return dots


def _writer(path: str | os.PathLike[str], fps: float) -> Any:
    kind = {".gif": "pillow", ".mp4": "ffmpeg"}.get(Path(path).suffix.lower())
    if not kind:
        raise ValueError(f"path must end in .gif or .mp4, got {os.fspath(path)!r}")
    writers = of_matplotlib("animation").writers
    if not writers.is_available(kind):
        raise ValueError("an .mp4 needs the program ffmpeg; install it, or let path end in .gif")
    return writers[kind](fps=fps)


@contextlib.contextmanager
def _fixed_layout(figure: Any) -> Iterator[None]:
    """Laying out each frame would be slow, and could make the picture jump."""
    engine = figure.get_layout_engine()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    try:
        yield
    finally:
        figure.set_layout_engine(engine)


def _time(name: str, value: Any, positive: bool = False) -> float:
    return check_real(name, seconds(name, value), positive=positive)
