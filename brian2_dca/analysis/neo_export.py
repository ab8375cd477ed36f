"""Monitors as Neo's objects. They are known by the names of their classes, without Brian2."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from brian2_dca.checks import check_real
from brian2_dca.quantities import is_time, seconds

_BASE = ("m", "kg", "s", "A", "K", "mol", "cd")
#: These are shown by name. Each is a product of base units, without a factor.
_NAMED = ("V", "A", "S", "F", "ohm", "Hz", "mM", "A/m**2", "S/m**2", "F/m**2")
_OF_SPIKES, _OF_STATES = {"ExactSpikeMonitor", "EventMonitor"}, {"StateMonitor"}


def _quantity(value: Any) -> Any:
    import quantities as pq

    unit = 1.0 * pq.dimensionless
    for symbol in _BASE if hasattr(value, "dim") else ():
        if power := value.dim.get_dimension(symbol):
            unit = unit * pq.Quantity(1.0, symbol) ** power
    named = (pq.Quantity(1.0, name) for name in _NAMED)
    unit = next((x for x in named if x.simplified.dimensionality == unit.dimensionality), unit)
    return pq.Quantity(np.array(value, dtype=np.float64), unit.units)


def _trains(monitor: Any, start: float | None, stop: float | None) -> Iterator[Any]:
    import neo

    if not monitor.record:
        raise ValueError(f"{monitor.name} has no spike times, since it has record=False")
    i, t = np.asarray(monitor.i[:]), np.asarray(monitor.t_[:])
    if is_exact := hasattr(monitor, "_span"):
        since, until = monitor._span()
    else:
        since, until = 0.0, np.asarray(monitor.clock.t_).item()
    if stop is None and len(t) and until < t.max():
        raise ValueError(f"the clock of {monitor.name} stands before its last spike; give t_stop")
    start, stop = since if start is None else start, until if stop is None else stop
    if stop < start:
        raise ValueError(f"t_stop = {stop:g} s is before t_start = {start:g} s")
    kept = np.flatnonzero((t >= start) & (t <= stop))
    kept = kept[np.argsort(i[kept], kind="stable")]
    names = monitor._variables if is_exact else sorted({*monitor.record_variables} - {"i", "t"})
    values = {name: _quantity(getattr(monitor, name)[:]) for name in names}
    ends = np.searchsorted(i[kept], np.arange(1, len(monitor.source)))
    for index, own in enumerate(np.split(kept, ends)):
        yield neo.SpikeTrain(
            t[own],
            units="s",
            t_start=start,
            t_stop=stop,
            name=f"{monitor.name}[{index}]",
            array_annotations={name: column[own] for name, column in values.items()},
            source=monitor.source.name,
            index=index,
        )


def _signals(monitor: Any, start: float | None, stop: float | None) -> Iterator[Any]:
    import neo
    import quantities as pq

    t = np.asarray(monitor.t_[:])
    step = (t[-1] - t[0]) / (len(t) - 1) if len(t) > 1 else monitor.clock.dt_
    slack = 1e-6 * step
    low, high = -np.inf if start is None else start, np.inf if stop is None else stop
    kept = (t >= low - slack) & (t < high - slack)
    notes = {"index": np.array(monitor.record)}
    if hasattr(type(monitor), "electrodes"):
        notes |= dict(zip("xyz", map(_quantity, monitor.electrodes.T), strict=True))
    labels = {"array_annotations": notes, "source": monitor.source.name}
    for name in monitor.record_variables:
        values = _quantity(getattr(monitor, name)[:]).reshape(len(monitor.record), len(t)).T[kept]
        if (np.abs(np.diff(t) - step) > slack).any():
            yield neo.IrregularlySampledSignal(t[kept] * pq.s, values, name=name, **labels)
        else:
            first = (t[kept][0] if kept.any() else start or 0.0) * pq.s
            timing = {"t_start": first, "sampling_period": step * pq.s}
            yield neo.AnalogSignal(values, name=name, **timing, **labels)


def _moment(name: str, value: Any) -> float | None:
    if value is not None and not is_time(value):
        raise TypeError(f"{name} must be a time with its unit, got {value!r}")
    return None if value is None else check_real(name, seconds(name, value))


def to_neo(*monitors: Any, t_start: Any = None, t_stop: Any = None) -> Any:
    """Return a copy of the recordings as a `neo.Segment`. It needs the extra `neo`.

    Parameters
    ----------
    *monitors
        A spike or event monitor, exact or plain, gives a spike train for each neuron. A
        `StateMonitor` or `LFPMonitor` gives a signal for each variable, with a channel for each
        index.
    t_start, t_stop : Quantity, optional
        The span to keep. By default an exact monitor's trains span the time in which it has run.
        A plain one does not know that: its trains go from 0 to the present time of its clock.

    Examples
    --------
    >>> group = dca.ExactPoissonGroup(3, 50*Hz)
    >>> spikes = dca.ExactSpikeMonitor(group)
    >>> Network(group, spikes).run(2*second)
    >>> trains = dca.to_neo(spikes).spiketrains
    >>> print(len(trains), trains[0].t_stop)
    3 2.0 s
    """
    try:
        import neo
    except ImportError as error:
        raise ImportError("to_neo needs Neo: pip install 'brian2_dca[neo]'") from error
    span = _moment("t_start", t_start), _moment("t_stop", t_stop)
    if None not in span and t_stop < t_start:
        raise ValueError(f"t_stop = {t_stop} is before t_start = {t_start}")
    segment, trains = neo.Segment(), list[Any]()
    for monitor in (y for x in monitors for y in (x if isinstance(x, list | tuple) else [x])):
        kinds = {kind.__name__ for kind in type(monitor).__mro__}
        if kinds & _OF_SPIKES:
            trains += _trains(monitor, *span)
        elif kinds & _OF_STATES:
            segment.add(*_signals(monitor, *span))
        else:
            raise TypeError(f"to_neo takes spike, state and LFP monitors, got {monitor!r}")
    segment.spiketrains.extend(trains)
    return segment
