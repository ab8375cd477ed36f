"""The progress bar of runs outside Brian2.

A kernel cannot see Ctrl-C. Long runs therefore call it in bounded batches, with all state in
arrays, so that an interrupt lands between two batches and finds that state valid.
"""

from tqdm.auto import tqdm

#: Runs shorter than this many seconds show no bar.
QUIET_SECONDS = 2.0


def progress_bar(total: float, unit: str, show: bool | None = None) -> tqdm:
    """Return a bar on standard error, to be used as a context manager.

    By default only a terminal or a notebook shows it. A whole `total` counts whole things, even if
    the bar has moved by a part of one.
    """
    count = "{n:,.0f}/{total:,.0f}" if isinstance(total, int) else "{n:.3g}/{total:.3g}"
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        bar_format=f"{{l_bar}}{{bar}}| {count} [{{elapsed}}<{{remaining}}, {{rate_fmt}}]",
        delay=QUIET_SECONDS,
        leave=False,
        disable=None if show is None else not show,
    )
