"""Makes the experiment of `neuron/protocol.py` with a `MechanismGroup`."""

import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import brian2 as b2
import numpy as np

from brian2_dca.brian.mechanisms.group import MechanismGroup
from brian2_dca.brian.mechanisms.host import dimensions_of
from brian2_dca.brian.mechanisms.synapses import MechanismSynapses
from brian2_dca.nmodl import Mechanism, load_mechanism
from brian2_dca.nmodl.analysis.units import THERMAL_VOLTAGE


def _host(mechanism: Mechanism, job: Mapping[str, Any], clock: Any) -> Any:
    def course(values: Any) -> Any:
        return b2.TimedArray(np.array(values), dt=clock.dt)

    names = {"command": course(job["command"])}
    lines = ["v : volt", "offset : volt", "density : siemens/meter**2", "point : siemens"]
    for x, ion in job["ions"].items():
        slope = THERMAL_VOLTAGE * (job["celsius"] + 273.15) / ion["valence"]
        nernst = f"= {slope!r}*mV*log(host_{x}o_1/host_{x}i_1) : volt (constant over dt)"
        lines += [f"host_{x}{side}_1 : mmolar" for side in "iod"]
        lines += [f"host_e{x}_1 {nernst if ion['nernst'] else ': volt'}"]
        lines += [f"host_i{x}_1 : amp/meter**2", f"point_i{x}_1 : amp"]
    statements = []
    for k, (name, values) in enumerate(job["pointers"].items()):
        variable = mechanism._variables[name]
        dimensions = dimensions_of(variable)
        names[f"unit{k}"] = b2.Quantity(variable.scale, dimensions)
        lines.append(f"pointed{k} : {1 if dimensions.is_dimensionless else repr(dimensions)}")
        if values:
            names[f"course{k}"] = course(values)
            statements.append(f"pointed{k} = course{k}(t)*unit{k}")
    host = b2.NeuronGroup(len(job["offsets"]), "\n".join(lines), clock=clock, namespace=names)
    host.offset = job["offsets"] * b2.mV
    host.run_regularly("v = command(t)*mV + offset", when="groups")
    if statements:
        host.run_regularly("\n".join(statements), when="before_start")
    for x, ion in job["ions"].items():
        values = {f"{x}i": ion["inside"], f"{x}o": ion["outside"], f"{x}d": ion["inside"]}
        values |= {} if ion["nernst"] else {f"e{x}": ion["reversal"] / 1e3}
        host.set_states({f"host_{name}_1": value for name, value in values.items()}, units=False)
    return host


def _on_host(mechanism: Mechanism) -> dict[str, str]:
    own = mechanism.currents if mechanism.kind != "density" else ()
    return {name: f"{'point' if name in own else 'host'}_{name}_1" for name in mechanism._ions}


def _helpers(job: Mapping[str, Any], host: Any) -> list[MechanismGroup]:
    helpers = []
    with tempfile.TemporaryDirectory() as folder:
        for ion in (ion for ion in job["ions"].values() if ion["helps"]):
            (path := Path(folder, "helper.mod")).write_text(ion["helper"])
            helper = load_mechanism(path)
            helpers.append(MechanismGroup(helper, host, ions=_on_host(helper), order=-1))
    return helpers


def _subject(
    mechanism: Mechanism, job: Mapping[str, Any], varied: Collection[str], host: Any
) -> Any:
    variables, size = mechanism._variables, job["size"]
    values = {
        x: y * np.array(job["factors"]) if x in varied else y for x, y in job["parameters"].items()
    }
    values |= {
        x: 1.0 for x, y in variables.items() if y.role == "input" and x not in ("v", "celsius")
    }
    values |= {x: y for x, y in [("diam", size), ("area", np.pi * size**2)] if x in variables}
    return MechanismGroup(
        mechanism,
        host,
        conductance=mechanism.kind if job["slope"] else None,
        parameters={
            name: b2.Quantity(value * variables[name].scale, dimensions_of(variables[name]))
            for name, value in values.items()
        },
        celsius=job["celsius"],
        ions=_on_host(mechanism),
        pointers={name: f"pointed{k}" for k, name in enumerate(job["pointers"])},
        tables={x: job["table"] if y else job["table"][1][0] for x, y in job["tables"].items()},
        seed=1,
    )


def _inputs(job: Mapping[str, Any], group: Any) -> list[Any]:
    """A spike in one step takes effect at its end."""
    which, steps = np.transpose([(k, x - 1) for k, y in enumerate(job["events"]) for x in y[1]])
    source = b2.SpikeGeneratorGroup(2, which, steps * group.clock.dt, clock=group.clock)
    synapses: Any = MechanismSynapses(source, group)
    synapses.connect(i=np.repeat([0, 1], len(group)), j=np.tile(np.arange(len(group)), 2))
    return [source, synapses]


def run_clamp(
    mechanism: Mechanism, job: Mapping[str, Any], varied: Collection[str]
) -> dict[str, Any]:
    """Return each trace as one vector, in the file's units. Sites differ in what is `varied`."""
    target, b2.prefs.codegen.target = b2.prefs.codegen.target, "numpy"
    try:
        return _run(mechanism, job, varied)
    except b2.BrianObjectException as error:
        raise (error.__cause__ or error) from None
    finally:
        b2.prefs.codegen.target = target


def _run(mechanism: Mechanism, job: Mapping[str, Any], varied: Collection[str]) -> dict[str, Any]:
    clock = b2.Clock(job["dt"] * b2.ms)
    host = _host(mechanism, job, clock)
    helpers, group = _helpers(job, host), _subject(mechanism, job, varied, host)
    inputs = _inputs(job, group) if job["events"] else []
    names = {key: group._names[key] for key in job["recorded"]}
    monitor = b2.StateMonitor(group, list(names.values()), True, when="end")
    spiking = [b2.SpikeMonitor(group)] if job["spikes"] else []
    network = b2.Network(host, helpers, group, inputs, [monitor] * bool(names), spiking)
    slopes, spikes, seen = [], list[Any](), 0
    for number, (v, steps) in enumerate(job["passes"]):
        host.v = v * b2.mV + host.offset[:]
        for k, course in enumerate(job["pointers"].values()):
            if course:
                host.state(f"pointed{k}")[:] = course[0] * host.namespace[f"unit{k}"]
        if inputs:
            shares = np.repeat([share for share, _ in job["events"]], len(group))
            inputs[1].weight_ = shares * job["weight"] * mechanism._arguments[0].scale
        if number:
            network.t_ = 0.0
            for source in inputs[:1]:
                source.set_spikes(source.neuron_index[:], source.spike_time[:])  # rewinds it
            network.run(0 * b2.ms, namespace={})
            for member in (*helpers, group):
                member.initialize()
        network.run((steps + 1) * clock.dt, namespace={})
        slopes.append(host.density_[:] / 1e4 + host.point_[:] / 1e-6)
        for found in spiking:
            sites, at = found.i[seen:], np.rint(found.t_[seen:] / clock.dt_).astype(int)
            each = (np.bincount(at[sites == k], minlength=steps) for k in range(len(group)))
            spikes, seen = spikes + [x[:steps].cumsum() for x in each], len(found.i)
    scales = {key: mechanism._variables[key].scale for key in names}
    kept = np.concatenate([np.arange(steps + 1) < steps for _, steps in job["passes"]])
    traces = {
        key: getattr(monitor, f"{x}_").T[kept].ravel() / scales[key] for key, x in names.items()
    }
    traces |= {"dI/dv": np.ravel(slopes)} if job["slope"] else {}
    return traces | ({"the spikes": np.concatenate(spikes)} if spiking else {})
