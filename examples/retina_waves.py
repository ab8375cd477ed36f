"""Spontaneous waves on a model retina, after Plesser and Wendt (1996), Figure 2."""

import argparse
import time

import matplotlib.pyplot as plt
import networkx as nx
from brian2 import NetworkOperation, device, ms, run, second, set_device, stop

import brian2_dca as dca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=512, help="neurons along each side")
parser.add_argument("--threshold", type=int, default=7)
parser.add_argument("--tau-p", type=float, default=1000, help="mean time between noise events, ms")
parser.add_argument("--tau-f", type=float, default=10, help="mean delay of a spike, ms")
parser.add_argument("--tau-r", type=float, default=1000, help="mean refractory time, ms")
parser.add_argument("--spikes", type=int, help="stop here (default: 1.5 million at full size)")
parser.add_argument("--max-time", type=float, default=60, help="or stop at this model time, s")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--output", default="retina_waves.png")
parser.add_argument("--animation", metavar="FILE.gif", help="also write an animation")
parser.add_argument("--standalone", action="store_true", help="run as a C++ program")
parser.add_argument("--quick", action="store_true", help="a 64 × 64 sheet")
args = parser.parse_args()
size = 64 if args.quick else args.size
enough = args.spikes or round(1.5e6 * (size / 512) ** 2)
if args.standalone:
    set_device("cpp_standalone", directory=None)

print(f"Wiring {size} × {size} neurons ...", flush=True)
W = dca.localized_connectivity(
    nx.grid_2d_graph(size, size, periodic=True), hops=4, p=0.64, seed=args.seed
)
retina = dca.ThreeRateGroup(
    size * size,
    threshold=args.threshold,
    tau_p=args.tau_p * ms,
    tau_f=args.tau_f * ms,
    tau_r=args.tau_r * ms,
    connectivity=W,
    seed=args.seed,
    dt=1 * ms,
)
exact = dca.ExactSpikeMonitor(retina)


def stop_when_enough():
    if exact.num_spikes >= enough:
        stop()


def report(elapsed, completed, start, duration):
    print(f"  t = {retina.t_[:]:5.1f} s: {exact.num_spikes:9,} of {enough:,} spikes", flush=True)


print(f"{W.nnz:,} synapses. Preparing (the first run compiles the event loop) ...", flush=True)
if args.standalone:
    run(args.max_time * second, report="text")  # no Python runs there, so nothing stops it early
    wall = device.timers["run_binary"]
else:
    watch = NetworkOperation(stop_when_enough, clock=retina.clock, when="end")
    run(0 * ms)
    started = time.perf_counter()
    run(args.max_time * second, report=report, report_period=0.25 * second)
    wall = time.perf_counter() - started
print(f"{exact.num_spikes:,} spikes and {retina.num_events:,} events in {wall:.2f} s of wall time")

shown = exact.i[:enough], exact.t[:enough], (size, size)
fade = 20 * args.tau_f * ms  # a front is a few tau_f deep
axes = dca.plotting.wave_map(*shown, fade=fade)
axes.set_title(f"{size} × {size} neurons at t = {exact.t_[:enough].max():.1f} s")
plt.savefig(args.output, dpi=130, bbox_inches="tight")
print(f"Wrote {args.output}")
if args.animation:
    dca.plotting.wave_movie(*shown[:2], args.animation, shape=(size, size), fade=fade)
    print(f"Wrote {args.animation}")
