"""What the pictures share. Matplotlib is loaded when the first is drawn."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np

from brian2_dca.quantities import is_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage


def of_matplotlib(module: str) -> Any:
    try:
        import matplotlib
    except ImportError as error:
        raise ImportError(
            "brian2_dca.plotting needs Matplotlib: pip install 'brian2_dca[plot]'"
        ) from error
    return importlib.import_module(f"{matplotlib.__name__}.{module}")


def axes_or_new(ax: Axes | None) -> Axes:
    return of_matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def time_unit(*values: Any) -> str:
    return "s" if any(map(is_time, values)) else ""


def draw_grid(ax: Axes, levels: np.ndarray, colours: str, low: float, high: float) -> AxesImage:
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
