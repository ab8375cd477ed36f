"""A network of three unlike groups with plasticity, and the same on a plain queue of events."""

import heapq
import itertools
import math
from types import SimpleNamespace

import brian2 as b2
import numpy as np
from brian2 import second
from scipy import optimize

import brian2_dca as dca

SIZES = {"given": 6, "jumps": 5, "currents": 4}
TAU, TAU_G, PAUSE, TAU_STDP, TAU_REC = 0.02, 0.005, 0.002, 0.015, 0.05
NAMES = {"tau": TAU, "tau_g": TAU_G, "tau_stdp": TAU_STDP, "tau_rec": TAU_REC}
NAMES = {name: value * second for name, value in NAMES.items()}
MODELS = {
    "jumps": "dv/dt = (drive - v)/tau : 1 (unless refractory)\ndrive : 1",
    "currents": """dv/dt = (drive + g - v)/tau : 1 (unless refractory)
                   dg/dt = -g/tau_g : 1
                   drive : 1""",
}
STDP = {
    "model": """w : 1
                da/dt = -a/tau_stdp : 1 (event-driven)
                db/dt = -b/tau_stdp : 1 (event-driven)""",
    "on_pre": "INPUT += w; a += 0.01; w = clip(w - b, -1, 1)",
    "on_post": "b += 0.012; w = clip(w + a, -1, 1)",
}
DEPRESSING = {
    "model": "w : 1\ndx/dt = (1 - x)/tau_rec : 1 (event-driven)",
    "on_pre": "INPUT += w*x; x *= 0.6",
}
PROJECTIONS = [
    ("given", "jumps", STDP),
    ("jumps", "currents", DEPRESSING),
    ("currents", "jumps", STDP),
    ("currents", "currents", STDP),
]


def drawn(seed, duration, undelayed=()):
    """Return random spikes, drives and synapses. The `undelayed` projections have no delays."""
    rng = np.random.default_rng(seed)
    count = int(60 * duration * SIZES["given"])
    given = rng.integers(SIZES["given"], size=count), rng.random(count) * duration
    drives = {name: rng.uniform(0.9, 1.6, SIZES[name]) for name in MODELS}
    synapses = []
    for k, (source, target, _) in enumerate(PROJECTIONS):
        i, j = rng.integers(SIZES[source], size=14), rng.integers(SIZES[target], size=14)
        delays = rng.uniform(0.0005, 0.004, (2, 14)) * (k not in undelayed)
        delays[1] *= k == 3  # only this one has delays after the target's spike
        synapses.append(SimpleNamespace(i=i, j=j, w=rng.uniform(-0.3, 0.5, 14), delays=delays))
    return SimpleNamespace(given=given, drives=drives, synapses=synapses)


def in_brian(case, dt, prefix="Exact", **options):
    """Return the network, and a function that gives its spikes and weights."""

    def kind(name):
        return getattr(dca if prefix else b2, prefix + name)

    i, t = case.given
    groups = {"given": kind("SpikeGeneratorGroup")(SIZES["given"], i, t * second, dt=dt)}
    for name, model in MODELS.items():
        more = {"threshold": "v > 1", "reset": "v = 0", "refractory": PAUSE * second, "dt": dt}
        groups[name] = kind("NeuronGroup")(
            SIZES[name], model, "exact", namespace=NAMES, **more, **options
        )
        groups[name].drive = case.drives[name]
    projections = []
    for k, ((source, target, texts), own) in enumerate(
        zip(PROJECTIONS, case.synapses, strict=True)
    ):
        texts = {x: y.replace("INPUT", "v" if target == "jumps" else "g") for x, y in texts.items()}
        made = kind("Synapses")(
            groups[source], groups[target], **texts, namespace=NAMES, dt=dt, name=f"s{k}"
        )
        made.connect(i=own.i, j=own.j)
        made.w, made.delay = own.w, own.delays[0] * second
        if "on_post" in texts:
            made.post.delay = own.delays[1] * second
        else:
            made.x = 1
        projections.append(made)
    monitors = {name: kind("SpikeMonitor")(groups[name]) for name in MODELS}

    def results():
        found = {f"w{k}": x.w[:].copy() for k, x in enumerate(projections)}
        for name, monitor in monitors.items():
            order = np.lexsort((monitor.t_[:], monitor.i[:]))
            found |= {f"{name} i": monitor.i[:][order], f"{name} t": monitor.t_[:][order]}
        return found

    return b2.Network(groups, projections, monitors), results


class Neuron:
    def __init__(self, drive):
        self.drive, self.v, self.g, self.t, self.free_at, self.spikes = (
            drive,
            0.0,
            0.0,
            0.0,
            -1.0,
            [],
        )

    def at(self, t):
        start = min(max(self.t, self.free_at), t)
        g, h = self.g * math.exp((self.t - start) / TAU_G), t - start
        share = g * TAU_G / (TAU_G - TAU)
        v = (
            self.drive
            + (self.v - self.drive - share) * math.exp(-h / TAU)
            + share * math.exp(-h / TAU_G)
        )
        return v if h else self.v, g * math.exp(-h / TAU_G)

    def move(self, t):
        (self.v, self.g), self.t = self.at(t), t

    def crossing(self, until):
        start = max(self.t, self.free_at)
        if start > until:
            return math.inf
        if self.v > 1:
            return start
        for a, b in itertools.pairwise([*np.arange(start, until, 1e-4), until]):
            if self.at(b)[0] > 1:
                return optimize.brentq(lambda t: self.at(t)[0] - 1, a, b, xtol=1e-16, rtol=1e-15)
        return math.inf


def by_hand(case, duration):
    """At one time: all thresholds, then the pathways in Brian2's order, then the resets."""
    cells = {name: [Neuron(x) for x in case.drives[name]] for name in MODELS}
    states = [[SimpleNamespace(w=w, a=0, b=0, x=1, t=0) for w in own.w] for own in case.synapses]
    queue, serial = [], itertools.count()

    def send(group, neuron, t):
        for k, ((source, target, texts), own) in enumerate(
            zip(PROJECTIONS, case.synapses, strict=True)
        ):
            for post, (end, ends) in enumerate(
                [(source, own.i), (target, own.j)][: len(texts) - 1]
            ):
                for n in np.flatnonzero(ends == neuron) if end == group else ():
                    heapq.heappush(queue, (t + own.delays[post, n], post, k, next(serial), n))

    def arrive(t, post, k, _, n):
        (_, target, texts), s = PROJECTIONS[k], states[k][n]
        cell, decay = cells[target][case.synapses[k].j[n]], math.exp((s.t - t) / TAU_STDP)
        s.a, s.b, s.x, s.t = (
            s.a * decay,
            s.b * decay,
            1 + (s.x - 1) * math.exp((s.t - t) / TAU_REC),
            t,
        )
        if post:
            s.b, s.w = s.b + 0.012, np.clip(s.w + s.a, -1, 1)
            return
        cell.move(t)
        if target == "currents":
            cell.g += s.w * (1 if texts is STDP else s.x)
        elif t >= cell.free_at:
            cell.v += s.w
        s.a, s.x = s.a + 0.01, s.x * 0.6
        s.w = np.clip(s.w - s.b, -1, 1)

    for t, neuron in sorted(zip(*case.given[::-1], strict=True)):
        send("given", neuron, t)
    while True:
        until = min(queue[0][0] if queue else duration, duration)
        times = {(x, i): cell.crossing(until) for x in cells for i, cell in enumerate(cells[x])}
        now = min(until, *times.values())
        if now >= duration:
            break
        fired = [key for key, t in times.items() if t == now]
        for group, i in fired:
            cells[group][i].move(now)
            cells[group][i].free_at = now + PAUSE
            cells[group][i].spikes.append(now)
            send(group, i, now)
        while queue and queue[0][0] <= now:
            arrive(*heapq.heappop(queue))
        for group, i in fired:
            cells[group][i].v = 0.0
        for cell in itertools.chain(*cells.values()):
            cell.move(now)
    found = {f"w{k}": [s.w for s in own] for k, own in enumerate(states)}
    for name, group in cells.items():
        found[f"{name} i"] = [i for i, cell in enumerate(group) for _ in cell.spikes]
        found[f"{name} t"] = [t for cell in group for t in cell.spikes]
    return found
