"""Takes over the model that NEURON has built."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from brian2_dca.brian.cells.assembly import Assembly, in_millivolts
from brian2_dca.brian.mechanisms.inputs import check_mapping
from brian2_dca.brian.step.variables import Indices
from brian2_dca.checks import check_choice, check_threads
from brian2_dca.neuron.forking import Failed
from brian2_dca.neuron.review import refusals
from brian2_dca.neuron.sections import node_of
from brian2_dca.neuron.survey import Survey
from brian2_dca.nmodl import NmodlWarning

__all__ = ["from_neuron"]


def _key_of(cell: Any) -> Any:
    return cell.hname() if hasattr(cell, "hname") else id(cell)


class NeuronModel(Assembly):
    """What `from_neuron` returns. Put it into a network; it contains all of these.

    Attributes
    ----------
    cells : CableGroup or None
        Each tree of sections is a cell.
    mechanisms : dict
        A `MechanismGroup` for each mechanism, by NEURON's name.
    synapses : dict
        `MechanismSynapses`, by the names of their source and their target.
    detectors : dict
        By variable, a group that spikes for the NetCons which watch something else than a cell's
        own place.
    """

    def __init__(self, survey: Survey, *options: Any) -> None:
        super().__init__(survey.plan, *options)
        self._places, self._sites = survey.places, survey.sites
        owned = (x for x in reversed(survey.model.sections) if x.cell() is not None)
        self._owners = {_key_of(x.cell()): x.hoc_internal_name() for x in owned}

    def _section(self, section: Any) -> tuple[int, int, bool]:
        name = section.hoc_internal_name() if hasattr(section, "nseg") else None
        if name not in self._places.sections:
            raise ValueError(f"{section!r} is not a section of the model that was imported")
        return self._places.sections[name]

    def compartment(self, segment: Any) -> int:
        """Return the index of a segment, such as ``soma(0.5)``, in ``cells.compartments``.

        An end of a section has a compartment of its own only if something sits on it or watches it.
        """
        if not hasattr(segment, "sec"):
            raise TypeError(f"expected a segment, such as soma(0.5), got {segment!r}")
        self._section(segment.sec)
        return self._places.of(node_of(segment))

    def compartments(self, sections: Any) -> np.ndarray:
        """Return the indices of the segments of a section, or of several, in NEURON's order."""
        rows: list[int] = []
        for section in [sections] if hasattr(sections, "nseg") else sections:
            first, count, is_reversed = self._section(section)
            rows += range(first, first + count)[:: -1 if is_reversed else 1]
        return np.array(rows, dtype=np.int64).view(Indices)

    def site(self, point: Any) -> int:
        """Return the index of a point process or an artificial cell in its group."""
        if not hasattr(point, "hname") or point.hname() not in self._sites:
            raise ValueError(f"{point!r} is not a point process of the model that was imported")
        return self._sites[point.hname()][1]

    def cell(self, part: Any) -> int:
        """Return the index in `cells` of a section, segment, point process or cell object."""
        if (name := self._owners.get(None if hasattr(part, "nseg") else _key_of(part))) is not None:
            first = self._places.sections[name][0]
        else:
            part = part.get_segment() if hasattr(part, "get_segment") else part
            first = self._section(getattr(part, "sec", part))[0]
        return int(np.searchsorted(self.cells.compartments._shape.starts, first, "right")) - 1


def _listed(title: str, items: Iterable[str]) -> str:
    return title + "".join(f"\n  - {item}" for item in dict.fromkeys(items))


def from_neuron(
    *,
    channels: Mapping[str, Any] | None = None,
    seed: int | None = None,
    state: str = "initial",
    v_init: Any = None,
    threads: int = 1,
    name: str = "neuronmodel*",
) -> NeuronModel:
    """Take over all that NEURON has built in this process, and leave that as it is.

    The model runs at NEURON's ``dt``, ``celsius`` and ``secondorder``, and no longer needs NEURON.

    Parameters
    ----------
    channels : dict, optional
        By a mechanism's name, its ``channels`` as for `CableGroup.insert`.
    seed : int, optional
        For all noise of the model.
    state : {"initial", "current"}
        Start as ``finitialize`` would, or from NEURON's present state, with its pending events.
    v_init : Quantity, optional
        By default hoc's ``v_init``, or else -65 mV.
    threads : int
        As for `CableGroup`.
    name : str, optional

    Returns
    -------
    NeuronModel
        It has `cells`, `mechanisms` and `synapses`, and finds NEURON's objects among them.

    Raises
    ------
    ValueError
        If parts cannot be carried over. It lists them all. One `NmodlWarning` lists all that is
        carried over with a difference.

    Examples
    --------
    >>> from neuron import h
    >>> soma = h.Section(name="soma").insert("pas")
    >>> model = dca.from_neuron()
    >>> Network(model).run(20*ms)
    >>> print(round(model.cells.compartments.v[model.compartment(soma(0.5))]/mV))
    -70
    """
    try:
        from neuron import h
    except ImportError as error:
        raise ImportError("from_neuron needs NEURON: pip install 'brian2_dca[neuron]'") from error
    if not hasattr(os, "fork"):
        raise NotImplementedError(
            "from_neuron needs a system that can fork, such as Linux or macOS"
        )
    goes_on = check_choice("state", state, ("initial", "current")) == "current"
    channels, threads = check_mapping("channels", channels), check_threads(threads)
    if v_init is None:
        start = h.v_init if h.name_declared("v_init") == 5 else -65.0
    else:
        start = in_millivolts("v_init", v_init)
    survey = Survey(h, start, goes_on)
    findings = survey.findings
    findings.refusals += refusals(h)
    try:
        survey.draw_up()
    except Failed as error:
        findings.refusals.append(f"NEURON cannot initialise it: {error}")
    if findings.refusals:
        raise ValueError(_listed("these parts of the model cannot be imported:", findings.refusals))
    if not (survey.model.sections or survey.kinds):
        raise ValueError("NEURON has no sections and no artificial cells; build the model first")
    for key in channels.keys() - survey.kinds.keys():
        raise ValueError(f"channels names {key!r}, but the model has {', '.join(survey.kinds)}")
    model = NeuronModel(survey, channels, seed, threads, name)
    if findings.differences:
        text = _listed("the imported model differs from NEURON's:", findings.differences)
        warnings.warn(text, NmodlWarning, stacklevel=2)
    return model
