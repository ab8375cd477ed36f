"""Timing and tables shared by all benchmarks."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass


@dataclass
class Table:
    """A table in Markdown, under the caption `title`. Floats get three digits."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        body = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"**{self.title}**\n\n{body}\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)


def seconds(work: Callable[[], object]) -> float:
    """Return the wall time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest wall time of several calls."""
    return min(seconds(work) for _ in range(repeats))


def last_number(script: str, folder: str | None = None, **environment: str) -> float:
    """Run a script in a new process, which finds a package in its `folder` first."""
    command, variables = [sys.executable, "-c", script], os.environ | environment
    return float(subprocess.check_output(command, cwd=folder, env=variables, text=True).split()[-1])


def whole_process(script: str) -> tuple[float, float]:
    """Return a script's wall time and peak memory in MB, on its second run. Linux only.

    The peak is that of the script, or of the largest program that it has started.
    """
    script += """
import resource
own = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))"""
    last_number(script, MPLBACKEND="Agg")
    start = time.perf_counter()
    peak = last_number(script, MPLBACKEND="Agg") * 1024 / 1e6
    return time.perf_counter() - start, peak


def show(tables: Iterable[Table]) -> None:
    for table in tables:
        print(table, flush=True)
