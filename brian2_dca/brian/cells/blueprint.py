"""A whole model as plain data, between the reading of NEURON and the making of Brian2's objects.

Values are in NEURON's units: those of their file, and mV, mM and ms.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from brian2_dca.cable.shape import Shape
from brian2_dca.nmodl import Mechanism

#: As the owner of a variable or the source of spikes: the compartments, or the cells. No mechanism
#: can have this name, nor that of the source that never spikes.
CELLS, NOBODY = "the cells", "no source"


class Variable(NamedTuple):
    """`owner` is `CELLS` or a mechanism's name. `name` may be that of an element, as ``ca[2]``."""

    owner: str
    name: str


#: Where spikes come from: `CELLS`, `NOBODY`, a mechanism's name, or a variable that is watched.
Source = str | Variable


@dataclass
class Population:
    """All instances of one mechanism. An artificial cell has no `compartments`."""

    mechanism: Mechanism
    size: int
    compartments: np.ndarray | None
    #: By element. `held` are not changed by the first INITIAL.
    values: dict[str, np.ndarray] = field(default_factory=dict)
    held: dict[str, np.ndarray] = field(default_factory=dict)
    pointers: dict[str, tuple[Variable, np.ndarray]] = field(default_factory=dict)
    tables: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    #: The site, time and flag of each self-event of a state. None keeps those of INITIAL.
    pending: list[tuple[int, float, float]] | None = field(default_factory=list)


@dataclass
class IonSettings:
    valence: float
    #: By quantity, as `ions.QUANTITIES` has them.
    values: dict[str, np.ndarray]
    #: Per compartment: the number that NEURON's `ion_style` returns, or 0.
    styles: np.ndarray


@dataclass
class Bundle:
    """The connections from one source to one mechanism."""

    i: list[int] = field(default_factory=list)
    j: list[int] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)
    arguments: list[list[float]] = field(default_factory=list)
    #: The connection and the time of each event that is under way at the start.
    pending: list[tuple[int, float]] = field(default_factory=list)


class Waveform(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    is_continuous: bool


@dataclass
class Blueprint:
    dt: float
    celsius: float
    v_init: float
    second_order: int
    #: The time of the state to go on from, or None to initialise.
    time: float | None = None
    shape: Shape | None = None
    #: Per compartment, in SI units.
    resistivity: np.ndarray = field(default_factory=lambda: np.zeros(0))
    capacitance: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: ``v`` and ``v_ext``, where they are not the default.
    voltages: dict[str, np.ndarray] = field(default_factory=dict)
    #: Per cell: the compartment that spikes, and its threshold.
    spikers: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    thresholds: np.ndarray = field(default_factory=lambda: np.zeros(0))
    ions: dict[str, IonSettings] = field(default_factory=dict)
    #: In NEURON's order, in which they compute.
    populations: dict[str, Population] = field(default_factory=dict)
    #: For each variable, the elements that are watched apart from the cells', and their thresholds.
    watched: dict[Variable, dict[int, float]] = field(default_factory=dict)
    bundles: dict[tuple[Source, str], Bundle] = field(default_factory=dict)
    plays: dict[Variable, list[tuple[int, Waveform]]] = field(default_factory=dict)
