"""Makes the experiment of protocol.py in NEURON, in a process of its own.

The arguments are a folder in which libraries are kept by content, and the file for the result. The
job comes on standard input. The file is translated by NEURON's own nocmodl and compiled without
optimisation, which is several times quicker than nrnivmodl.
"""

import hashlib
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

NAME = "subject"  # NEURON refuses a second hh or IClamp
CLAMP = """NEURON { SUFFIX helper_clamp NONSPECIFIC_CURRENT i RANGE g, command }
PARAMETER { g = 1e9 command } ASSIGNED { v i } BREAKPOINT { i = g*(v - command) }
"""


class Unbuilt(Exception):
    pass


def library_of(text: str, cache: Path, includes: str = "", content: str = "") -> Path:
    """`includes` is the folder of included files, and `content` changes with them."""
    home = Path(find_spec("neuron").origin).parent / ".data"  # type: ignore[arg-type, union-attr]
    stem = "m" + hashlib.sha256((text + content + version("neuron")).encode()).hexdigest()[:24]
    library = cache / f"{stem}.so"
    if library.exists():
        return library
    paths = {"MODLUNIT": str(home / "share/nrn/lib/nrnunits.lib"), "MODL_INCLUDE": includes}
    with tempfile.TemporaryDirectory(dir=cache) as name:
        folder = Path(name)

        def do(failure: str, *command: Any) -> None:
            done = subprocess.run(command, cwd=folder, env=os.environ | paths, capture_output=True)
            if done.returncode:
                said = done.stderr.decode(errors="replace").replace(f"{stem}.", "file.")
                causes = [x.strip() for x in said.split("\n") if "rror" in x or " at line " in x]
                raise Unbuilt(": ".join([failure, *causes[:1]])[:200])

        (folder / f"{stem}.mod").write_bytes(text.encode("ascii", "replace") + b"\n")
        do("NEURON cannot translate it", home / "bin/nocmodl", f"{stem}.mod")
        with open(folder / f"{stem}.cpp", "a") as file:
            file.write(f'\nextern "C" void modl_reg() {{ _{stem}_reg(); }}\n')
        flags = "-std=c++17", "-fpermissive", "-w", "-fPIC", "-shared", f"-I{home / 'include'}"
        link = f"-L{home / 'lib'}", "-lnrniv", "-o", "all.so"
        do("NEURON's translation does not compile", "c++", *flags, f"{stem}.cpp", *link)
        (folder / "all.so").replace(library)
    return library


def renamed(job: dict[str, Any]) -> tuple[str, str]:
    """Return the name and the text. An ion current's own share shows only in a RANGE variable."""
    shown = f" RANGE {', '.join(job['currents'])} " * bool(job["currents"])
    naming = r"(?m)^([^:\n]*\b(?:SUFFIX|POINT_PROCESS|ARTIFICIAL_CELL)\s+)\w+"
    text, count = re.subn(naming, rf"\g<1>{NAME}{shown}", job["text"])
    return NAME if count else job["name"], text


class Site:
    def __init__(self, h: Any, job: dict[str, Any], name: str, k: int) -> None:
        self.h, self.job, self.name, self.offset = h, job, name, job["offsets"][k]
        self.section = section = h.Section()
        section.diam = section.L = job["size"]
        section.Ra, self.segment = 1e20, section(0.5)
        self.clamp = section.insert("helper_clamp")(0.5).helper_clamp
        for x, ion in job["ions"].items():
            section.insert(f"helper_{x}")
            setattr(self.segment, f"{x}i", ion["inside"])
            setattr(self.segment, f"{x}o", ion["outside"])
            setattr(h, f"{x}i0_{x}_ion", ion["inside"])
            setattr(h, f"{x}o0_{x}_ion", ion["outside"])
        if job["kind"] == "density":
            self.subject = getattr(section.insert(name)(0.5), name)
        else:
            self.subject = getattr(h, name)(*[self.segment] * (job["kind"] == "point"))
        self.varied = []
        for key, value in job["parameters"].items():
            if self.reference(key) is None:
                setattr(h, f"{key}_{name}", value)
                continue
            self.varied += [key] * (value not in (0, 1))
            setattr(self.subject, key, value * (job["factors"][k] if key in self.varied else 1))
        self.pointed = {key: h.Vector(1) for key in job["pointers"]}
        for key, vector in self.pointed.items():
            h.setpointer(vector._ref_x[0], key, self.subject)
        self.connections = [h.NetCon(None, self.subject) for _ in job["events"]]
        self.spikes = h.Vector()
        if job["spikes"]:
            self.detector = h.NetCon(self.subject, None)
            self.detector.record(self.spikes)

    def reference(self, key: str) -> Any:
        for owner in [self.subject, self.segment][: 1 + (key in self.job["ion_variables"])]:
            try:
                return getattr(owner, f"_ref_{key}")
            except (AttributeError, NameError, TypeError):
                pass
        return None

    def prepare(self, step: int) -> None:
        """The clamp overshoots a little. A voltage that crept on would set a new peak each step."""
        now, before = (self.job["command"][max(k, 0)] for k in (step, step - 1))
        self.clamp.command = now + 1e-9 * (now - before) + self.offset
        for key, course in self.job["pointers"].items():
            if course:
                self.pointed[key].x[0] = course[step]

    def slope(self) -> float:
        """The matrix has dI/dv alone on its diagonal, if there is no capacitance and no clamp."""
        h, kept = self.h, (self.h.t, self.clamp.g)
        h.t, self.clamp.g, self.section.cm = h.t + h.dt / 2, 0, 0
        h.fcurrent()
        density = h.fmatrix(0.5, 2, sec=self.section)
        (h.t, self.clamp.g), self.section.cm = kept, 1
        return density if self.job["kind"] == "density" else density * self.segment.area() / 100


def simulate(job: dict[str, Any], cache: Path) -> dict[str, Any]:
    name, text = renamed(job)
    libraries = [library_of(text, cache, job["folder"], job["included"])]
    helpers = [CLAMP, *(ion["helper"] for ion in job["ions"].values())]
    libraries[:0] = [library_of(helper, cache) for helper in helpers]
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    from neuron import h

    for library in libraries:
        h.nrn_load_dll(str(library))
    sites = [Site(h, job, name, k) for k in range(len(job["offsets"]))]
    if hasattr(h, f"usetable_{name}"):
        setattr(h, f"usetable_{name}", 0)
    xs, ys = map(h.Vector, job["table"])
    for key, has_one_argument in job["tables"].items():
        setter = getattr(h, f"table_{key}_{name}", None) or getattr(
            sites[0].subject, f"table_{key}"
        )
        setter(*(ys, xs) if has_one_argument else [ys[0]])
    recorded = [key for key in job["recorded"] if sites[0].reference(key) is not None]
    h.celsius, h.dt = job["celsius"], job["dt"]
    samples, slopes, spikes = [], [], []
    for v, steps in job["passes"]:
        for site in sites:
            site.segment.v = v + site.offset
            site.prepare(0)
            for connection, (share, _) in zip(site.connections, job["events"], strict=True):
                connection.weight[0] = share * job["weight"]
        h.finitialize()
        for site in sites:
            for connection, (_, boundaries) in zip(site.connections, job["events"], strict=True):
                for boundary in boundaries:
                    connection.event(boundary * h.dt - 1e-10)
        references = [site.reference(key) for key in recorded for site in sites]
        for step in range(steps + 1):
            for site in sites:
                site.prepare(step)
            if step == steps and job["slope"]:
                slopes.append([site.slope() for site in sites])
            h.fadvance()
            samples += [[reference[0] for reference in references]] * (step < steps)
        nearest = ([math.ceil(t / h.dt - 0.5) for t in site.spikes] for site in sites)
        spikes += [np.bincount(x, minlength=steps)[:steps].cumsum() for x in nearest]
    values = np.reshape(samples, (len(samples), len(recorded), len(sites)))
    traces = {key: values[:, k].ravel().tolist() for k, key in enumerate(recorded)}
    traces |= {"dI/dv": np.ravel(slopes).tolist()} if job["slope"] else {}
    traces |= {"the spikes": np.concatenate(spikes).tolist()} if job["spikes"] else {}
    return {"traces": traces, "varied": sites[0].varied}


if __name__ == "__main__":
    try:
        result = simulate(json.load(sys.stdin), Path(sys.argv[1]))
    except Unbuilt as error:
        result = {"failure": str(error), "built": False}
    Path(sys.argv[2]).write_text(json.dumps(result))
