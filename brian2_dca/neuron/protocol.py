"""The experiment that both simulators make with a mechanism, as plain data in the file's units.

Three sites, with different parameters and voltages, are clamped from -70 mV to 1 mV and back. A
helper raises the inside concentration of each ion, which the reversal potential follows. Two
connections deliver events. Then all is initialised again from another voltage, and run once more.
"""

import re
from typing import Any

import numpy as np

from brian2_dca.nmodl.analysis.checker import VALENCES
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.solvers.lowering import lower, makes_spikes
from brian2_dca.nmodl.solvers.standard import STANDARD_VALUES, is_assigned

#: In ms. No round time falls on a step's boundary, where rounding would decide a comparison.
DT = 0.0237
#: The starting voltage and the number of steps of each pass.
PASSES = [(-70.0, 1500), (-60.0, 500)]
VOLTAGE_OFFSETS, PARAMETER_FACTORS = [0.0, 3.3, -6.1], [1.0, 1.07, 0.91]
#: For each connection, its share of the weight and the boundaries at which it delivers.
EVENTS = [(1.0, [85, 420]), (0.7, [120])]
#: In mM. Calcium is high enough to open its channels.
OTHER_INSIDE, OTHER_OUTSIDE = 1e-3, 2.0


def _parameters(mechanism: Mechanism) -> dict[str, float]:
    """Many files leave a conductance at zero or start late, and two flat traces prove nothing."""
    values = {}
    for name, value in mechanism.parameters.items():
        if name in ("start", "del", "delay", "onset") and value > 20:
            value = 3.0
        elif not value and re.fullmatch(r"[gp]\w*(bar|max)\w*|g[a-zA-Z]{0,4}|amp|dur|tau\w?", name):
            value = 20.0 if name[0] in "dt" else 1e-3
        if not mechanism._variables[name].size:
            values[name] = value
    return values


def _ion(mechanism: Mechanism, x: str) -> dict[str, Any]:
    uses = {use.quantity: use for use in mechanism._ions.values() if use.ion == x}
    writes = {quantity for quantity, use in uses.items() if use.written} - {"current"}
    ramp, source = (
        not writes and set(uses) != {"current"},
        "current" in uses and uses["current"].read,
    )
    valence = VALENCES.get(x) or dict(mechanism._valences).get(x, 1.0)
    inside = STANDARD_VALUES[f"{x}i"] if x in ("na", "k") else OTHER_INSIDE
    written = ", ".join([f"{x}i"] * ramp + [f"i{x}"] * source)
    use = f"WRITE {written}" if written else f"READ e{x}"
    text = f"NEURON {{ SUFFIX helper_{x} USEION {x} {use} VALENCE {valence:g} }}\n"
    text += f"STATE {{ {x}i }}\n" * ramp
    text += f"ASSIGNED {{ i{x} }}\n" * source + f"ASSIGNED {{ e{x} }}\n" * (not written)
    text += f"BREAKPOINT {{ {'SOLVE rise METHOD cnexp' * ramp} {f'i{x} = -0.001' * source} }}\n"
    text += f"DERIVATIVE rise {{ {x}i' = {inside / 50} }}\n" * ramp
    return {
        "helper": text,
        "helps": bool(written),
        "valence": valence,
        "inside": inside,
        "outside": STANDARD_VALUES.get(f"{x}o", OTHER_OUTSIDE),
        "reversal": STANDARD_VALUES.get(f"e{x}", 0.0),
        "nernst": bool(ramp or writes) and "reversal" not in writes,
    }


def protocol(mechanism: Mechanism, gentle: bool = False) -> dict[str, Any]:
    """A `gentle` one is colder and ten times shorter, for files whose own steps are unstable."""
    variables, times = mechanism._variables, DT * (1 + np.arange(PASSES[0][1] + 1))
    command = np.where((times > 5) & (times < 28), 1.3, -70.0)
    pulses = ((times > 2) & (times < 3) | (times > 10) & (times < 11)) * 1.0
    pointers = {}
    for name in mechanism._pointers:
        unit = variables[name].unit
        is_voltage = unit is None or unit.powers == variables["v"].unit.powers  # type: ignore[union-attr]
        course = command + 9.0 if is_voltage else pulses
        pointers[name] = None if is_assigned(mechanism, name) else course.tolist()
    own = [x.name for x in variables.values() if x.role in ("state", "assigned") and not x.size]
    own += [name for name, use in mechanism._ions.items() if use.written and name not in own]
    return {
        "name": mechanism.name,
        "kind": mechanism.kind,
        "dt": DT / 10 if gentle else DT,
        "celsius": STANDARD_VALUES["celsius"] if gentle else 30.0,
        "size": 10.0,  # the length and the diameter, in um
        "passes": PASSES,
        "command": command.tolist(),
        "offsets": VOLTAGE_OFFSETS,
        "parameters": _parameters(mechanism),
        "factors": PARAMETER_FACTORS,
        "ions": {x: _ion(mechanism, x) for x in sorted({y.ion for y in mechanism._ions.values()})},
        "ion_variables": list(mechanism._ions),
        "pointers": pointers,
        "tables": {x: len(mechanism._blocks[x].arguments) == 1 for x in mechanism._tables},
        "table": [[-100.0, -20.0, 100.0], [1.0, 4.0, 2.0]],
        "events": EVENTS if mechanism._net_receive else [],
        "weight": 0.8 if mechanism.kind == "artificial" else 0.01,
        "currents": list(mechanism.currents),
        "recorded": own,
        "slope": bool(mechanism.currents) and "conductance" in lower(mechanism).phases,
        "spikes": makes_spikes(lower(mechanism)),
    }
