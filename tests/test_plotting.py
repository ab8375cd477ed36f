import shutil
import subprocess
import sys

import numpy as np
import pytest
from brian2 import um
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca import plotting
from brian2_dca.analysis import wave_pictures

pyplot = pytest.importorskip("matplotlib.pyplot")
Image = pytest.importorskip("PIL.Image")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def colours(ax):
    image = ax.images[-1]
    return image.to_rgba(image.get_array())[..., :3]


def test_wave_map_is_darkest_where_the_last_spike_is_most_recent():
    i, t = [1, 1, 5, 3, 2, 1], [9.0, 2.0, 10.0, 1.0, 8.0, 11.0]
    ax = plotting.wave_map(i, t, (2, 3), at=10, fade=4)
    assert np.allclose(colours(ax)[..., 0], [[1, 0.25, 0.5], [1, 1, 0]], atol=0.01)
    assert ax.images[0].colorbar.ax.get_ylabel() == "time since last spike"
    assert plotting.wave_map(i, t, (2, 3), ax=ax) is ax
    assert np.allclose(colours(ax)[..., 0], [[1, 0, 0.3], [1, 1, 0.1]], atol=0.01)
    assert (colours(plotting.wave_map([], [], (2, 2))) == 1).all()


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 9))))
def test_ages_agree_with_a_search_through_all_spikes(spikes):
    sheet = wave_pictures._Layer([i for i, _ in spikes], [t for _, t in spikes], (3, 2), None)
    for now, ages in zip(range(0, 10, 3), sheet.ages(np.arange(0, 10, 3)), strict=True):
        assert ages.ravel().tolist() == [
            min((now - t for i, t in spikes if i == neuron and t <= now), default=np.inf)
            for neuron in range(6)
        ]


def test_brian_monitors_and_quantities():
    from brian2 import Network, SpikeGeneratorGroup, SpikeMonitor, ms, mV, prefs

    prefs.codegen.target = "numpy"
    source = SpikeGeneratorGroup(2, [0, 1], [1, 2] * ms)
    monitor = SpikeMonitor(source)
    Network(source, monitor).run(3 * ms)
    ax = plotting.wave_map(monitor.i, monitor.t, (1, 2), at=3 * ms, fade=4 * ms)
    assert np.allclose(colours(ax)[..., 0], [[0.5, 0.25]], atol=0.01)
    assert ax.images[0].colorbar.ax.get_ylabel().endswith("(s)")
    with pytest.raises(TypeError, match="fade must be in units of time"):
        plotting.wave_map(monitor.i, monitor.t, (1, 2), fade=1 * mV)
    ax = plotting.mean_band(monitor.t, [[1, 2] * mV, [3, 4] * mV])
    assert np.allclose(ax.lines[0].get_xydata(), [[1e-3, 2e-3], [2e-3, 3e-3]])
    assert ax.get_xlabel() == "time (s)"


@pytest.mark.parametrize("paper", ["white", "yellow"])
def test_animation_frames_show_each_moment(paper, tmp_path):
    figure, ax = pyplot.subplots(figsize=(3, 2), facecolor=paper)
    canvas, path = figure.canvas, tmp_path / "waves.gif"
    options = {"stop": 3, "fade": 2, "frames": 4, "fps": 10, "ax": ax}
    assert plotting.wave_animation([0, 1], [0, 2], (1, 2), path, **options) is ax
    assert figure.canvas is canvas and not ax.images[0].get_animated()
    with Image.open(path) as gif:
        assert (gif.n_frames, gif.info["duration"], gif.info["loop"]) == (4, 100, 0)
        sites = [(int(x), gif.height - int(y)) for x, y in ax.transData.transform([(0, 0), (1, 0)])]
        for frame, expected in enumerate([(0, 255), (128, 255), (255, 0), (255, 128)]):
            gif.seek(frame)
            picture = gif.convert("RGB")
            assert np.allclose([picture.getpixel(site)[0] for site in sites], expected, atol=6)
            assert (picture.getpixel((0, 0))[2] < 10) == (paper == "yellow")


def test_lattice_scales():
    ax = plotting.lattice([[True, False]])
    assert colours(ax).tolist() == [[[0, 0, 0], [1, 1, 1]]] and ax.images[0].colorbar is None
    ax = plotting.lattice(np.array([2, 4], dtype=np.uint8))
    assert np.allclose(colours(ax)[..., 0], [[0.5, 0]], atol=0.01) and ax.images[0].colorbar
    negative, zero, positive = colours(plotting.lattice([[-1, 0, 3]]))[0]
    assert negative[2] > negative[0] and zero.min() > 0.95 and positive[0] > positive[2]
    assert (colours(plotting.lattice(np.zeros((2, 2), dtype=int))) == 1).all()


def test_mean_band_spans_one_standard_deviation():
    ax = plotting.mean_band([0, 1], [[1, 10], [3, 10], [5, 10]], label="three runs")
    assert ax.lines[0].get_ydata().tolist() == [3, 10]
    assert {*map(tuple, ax.collections[0].get_paths()[0].vertices)} == {(0, 1), (0, 5), (1, 10)}
    assert [text.get_text() for text in ax.get_legend().texts] == ["three runs"]
    assert plotting.mean_band([0, 1], [[1, 2]], ax) is ax
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plotting.wave_map([4], [0], (2, 2)), "2 x 2 neurons, got 4"),
        (lambda: plotting.wave_map([-1], [0], (2, 2)), "got -1"),
        (lambda: plotting.wave_map([0.5], [0], (2, 2)), "got 0.5"),
        (lambda: plotting.wave_map([0, 1], [0], (2, 2)), "one shape"),
        (lambda: plotting.wave_map([0], [np.nan], (2, 2)), "t must be finite"),
        (lambda: plotting.wave_map([0], [0], 4), "rows, columns"),
        (lambda: plotting.wave_map([0], [0], (2, 2), fade=0), "fade must be positive"),
        (lambda: plotting.wave_animation([0], [0], (2, 2), "a.gif"), "stop must be later"),
        (lambda: plotting.wave_animation([0], [0], (2, 2), "a.png", stop=1), "end in .gif"),
        (lambda: plotting.lattice(np.zeros((2, 2, 2))), "one or two dimensions"),
        (lambda: plotting.mean_band([0, 1, 2], np.zeros((3, 2))), r"shape \(runs, 3\)"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
    assert not pyplot.get_fignums()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"brian2_dca\[plot\]"):
        plotting.lattice([True])


def test_scattered_neurons_in_a_map_and_a_movie(tmp_path):
    xy, path = [[0, 0], [300, 20], [40, 200]] * um, tmp_path / "waves.gif"
    dots = plotting.wave_map([0, 1], [0, 2], positions=xy, fade=4).collections[0]
    assert dots.get_array().tolist() == [2, 0, 4] and dots.axes.get_xlabel() == "x (µm)"
    ax = plotting.wave_movie([0, 1], [0, 2], path, positions=xy, fade=2, frames=3)
    with Image.open(path) as gif:
        sites = [(int(x), gif.height - int(y)) for x, y in ax.transData.transform(xy / um)]
        for frame, expected in enumerate([(0, 255, 255), (128, 255, 255), (255, 0, 255)]):
            gif.seek(frame)
            assert np.allclose([*map(gif.convert("L").getpixel, sites)], expected, atol=6)
    assert plotting.wave_map([], [], positions=xy).collections[0].get_array().tolist() == [1] * 3
    for options in ({}, {"shape": (1, 3), "positions": xy}):
        with pytest.raises(TypeError, match="either shape= or positions="):
            plotting.wave_map([0], [0], **options)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="FFmpeg is not installed")
def test_an_mp4_has_the_frames_of_the_gif(tmp_path):
    for name in ("waves.gif", "waves.mp4"):
        plotting.wave_movie([0, 1], [0, 2], tmp_path / name, shape=(1, 2), fade=2, frames=3)
    subprocess.run(["ffmpeg", "-v", "error", "-i", "waves.mp4", "%d.png"], cwd=tmp_path, check=True)
    frames = sorted(tmp_path.glob("*.png"))
    assert len(frames) == 3
    with Image.open(tmp_path / "waves.gif") as gif:
        for k, path in enumerate(frames):
            gif.seek(k)
            with Image.open(path) as frame:
                difference = np.array(frame.convert("L"), float) - np.array(gif.convert("L"))
            assert np.abs(difference).mean() < 3
