"""The channel populations of all sites of a mechanism: what `channels=` adds to the engine.

Their whole state lies in the rows of the sites' own array, which is what gets stored and restored.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np

from brian2_dca.checks import check_choice, check_integer
from brian2_dca.jit.calls import Call, compile_ahead
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.channels.chain import Chain
from brian2_dca.nmodl.channels.diffusion import MAX_SUBSTEPS
from brian2_dca.nmodl.channels.exact import MAX_EVENTS
from brian2_dca.nmodl.channels.extraction import extract
from brian2_dca.nmodl.channels.start import NOT_WHOLE, differs, draw_channels, make_start
from brian2_dca.nmodl.channels.step import MAX_RATE, advance_counts, advance_diffusion
from brian2_dca.nmodl.channels.tables import Tables, make_tables, make_workspace
from brian2_dca.nmodl.engine.sites import Sites
from brian2_dca.rng.binomial import MAX_COUNT

METHODS = ("auto", "exact", "multinomial", "diffusion")

#: With fewer channels the diffusion method takes exact steps. Its shares would stray so far below
#: zero that the negative conductance could drive the voltage to infinity.
LEAST_FOR_DIFFUSION = 100


def break_even_events(chain: Chain) -> float:
    """Return how many events cost as much as one multinomial step.

    The constants are measured, but fixed: timing at run time would make traces unrepeatable.
    """
    deviates = sum(chain.size * (part.size - 1) for part in chain.parts)
    exponentials = sum(part.size**2 for part in chain.parts if not part.is_gate)
    return 0.5 + 0.045 * deviates + 0.75 * exponentials


def _check_numbers(name: str, value: Any, sites: int) -> np.ndarray:
    if np.ndim(value) == 0:
        return np.full(sites, float(check_integer(name, value, 0, MAX_COUNT)))
    if np.shape(value) != (sites,):
        raise ValueError(
            f"{name} must be one number or one for each of the {sites} sites, "
            f"got shape {np.shape(value)}"
        )
    check_integer(f"{name}[0]", value[0], 0, MAX_COUNT)  # refuses units, truth values and text
    numbers = np.array(value, dtype=float)
    valid = (numbers >= 0) & (numbers <= MAX_COUNT) & (numbers == np.floor(numbers))
    for i in np.flatnonzero(~valid)[:1]:
        check_integer(f"{name}[{i}]", float(numbers[i]), 0, MAX_COUNT)
    return numbers + 0.0


def _numbers_by_current(
    mechanism: Mechanism, chains: tuple[Chain, ...], channels: Mapping[str, Any], sites: int
) -> list[np.ndarray]:
    gated = [x for x in mechanism.currents if any(x in chain.currents for chain in chains)]
    for name, value in channels.items():
        if value is not None and name not in gated:
            raise ValueError(
                f"the current {name} of {mechanism.name} has no gates, so it takes no channels; "
                f"the gated currents are {', '.join(gated)}"
            )
    numbers = []
    for chain in chains:
        names = [x for x in chain.currents if x in channels]
        given = [_check_numbers(f"channels[{x!r}]", channels[x], sites) for x in names]
        if not given:
            raise ValueError(
                f"channels has no count for the current {chain.currents[0]} of {mechanism.name}; "
                "give one, or None to keep that current deterministic"
            )
        if any(not np.array_equal(x, given[0]) for x in given):
            raise ValueError(
                f"{' and '.join(names)} of {mechanism.name} flow through the same gates, so they "
                "need the same count; give it for one of them"
            )
        numbers.append(given[0])
    return numbers


class Populations:
    """Runs after the kernels of `mechanism`, which is the file's with rates in place of gates."""

    def __init__(
        self, mechanism: Mechanism, channels: Any, method: str, n: int, values: Mapping[str, Any]
    ) -> None:
        self.method = check_choice("method", method, METHODS)
        by_current = channels if isinstance(channels, Mapping) else {}
        for name in by_current:
            if name not in mechanism.currents:
                raise ValueError(
                    f"channels names {name!r}, which is not a current of {mechanism.name}; "
                    f"its currents are {', '.join(mechanism.currents) or 'none'}"
                )
        deterministic = [name for name, value in by_current.items() if value is None]
        if by_current is channels and len(deterministic) == len(channels):
            raise ValueError("channels gives no count; leave it out for a deterministic mechanism")
        uniform = {
            name: float(np.ravel(x)[0]) if np.ptp(x) == 0 else math.nan
            for name, x in values.items()
            if name in mechanism.parameters
        }
        extraction = extract(mechanism, deterministic, uniform)
        self.mechanism, self.chains = extraction.mechanism, extraction.chains
        self.exponents = extraction.exponents
        if by_current:
            self.numbers = _numbers_by_current(mechanism, self.chains, by_current, n)
        else:
            self.numbers = [_check_numbers("channels", channels, n)] * len(self.chains)
        self.read_only = tuple(name for chain in self.chains for name in chain.counts)
        self.channel_states = {
            current: tuple(x for c in self.chains if current in c.currents for x in c.counts)
            for current in mechanism.currents
            if any(current in chain.currents for chain in self.chains)
        }
        states = (x for chain in self.chains for part in chain.parts for x in part.states)
        #: The variables after whose change channels must be drawn again.
        self.followed = (*filter(None, states), *self.exponents)

    def _scale(self, name: str) -> float:
        return self.mechanism._variables[name.partition("[")[0]].scale

    def _value(self, sites: Sites, name: str) -> np.ndarray:
        """A variable at all sites, in the file's unit."""
        return sites.values(name) / self._scale(name)

    def _tables(self, sites: Sites) -> list[tuple[Chain, Tables]]:
        return [(x, make_tables(x, k, sites.row, self._scale)) for k, x in enumerate(self.chains)]

    def drawing(self, sites: Sites, everywhere: bool) -> list[Call]:
        """Return the calls that draw the channels `everywhere`, or else where states were set."""
        if everywhere:
            compile_ahead(self.calls(sites, 0, 1)[0])
        calls = [
            Call(differs, (sites.values(x), value * self._scale(x)), partial(self._keep_power, x))
            for x, value in self.exponents.items()
        ]
        for (chain, table), numbers in zip(self._tables(sites), self.numbers, strict=True):
            work = make_workspace(table, sites.n)
            start = make_start(chain, work, sites.row, self._scale)
            state = sites.data, sites.ids, sites.counters
            arguments = table, work, start, *state, numbers, everywhere, self.method == "diffusion"
            calls.append(Call(draw_channels, arguments, partial(self._cannot_draw, sites, chain)))
        return calls

    def calls(self, sites: Sites, start: int, stop: int) -> list[Call]:
        """Return the calls that advance the channels of a range of sites."""
        calls = []
        for chain, table in self._tables(sites):
            step, limit = {
                "auto": (advance_counts, break_even_events(chain)),
                "exact": (advance_counts, math.inf),
                "multinomial": (advance_counts, -1.0),
                "diffusion": (advance_diffusion, LEAST_FOR_DIFFUSION - 1.0),
            }[self.method]
            shared = sites.data, sites.ids, sites.counters, sites.times
            arguments = table, make_workspace(table, stop - start), *shared, start, stop, limit
            calls.append(Call(step, arguments, partial(self._explain, sites)))
        return calls

    def _keep_power(self, name: str, status: int) -> NoReturn:
        raise ValueError(
            f"{name} of {self.mechanism.name} is the power of a gate, so it must stay "
            f"{self.exponents[name]:g}; to change it, pass parameters= when the group is made"
        )

    def _cannot_draw(self, sites: Sites, chain: Chain, status: int) -> NoReturn:
        if status == NOT_WHOLE:
            raise ValueError(
                f"the channel counts of {self.mechanism.name} are not whole numbers; a state that "
                f"was stored with method='diffusion' cannot go on with method={self.method!r}"
            )
        k, i = divmod(status - 1, sites.n)
        part, limit = chain.parts[k], " of 1"
        if part.total:
            fixed = part.remainder is not None
            limit = f" of {sites.values(part.total)[i]:g}" if fixed else ", which must be positive"
        found = ", ".join(f"{x} = {self._value(sites, x)[i]:g}" for x in part.states if x)
        raise ValueError(
            f"cannot draw the channels of {self.mechanism.name} from {found} at "
            f"{sites.describe(i)}: states must be shares, from 0 to their total{limit}"
        )

    def _explain(self, sites: Sites, status: int) -> NoReturn:
        """Raise the error that stopped a step."""
        mechanism = self.mechanism

        def place(i: int) -> str:
            voltage = (
                f", v = {self._value(sites, 'v')[i]:g} mV" if "v" in mechanism._variables else ""
            )
            return f"{sites.describe(i)}, at t = {sites.times[0]:g} ms{voltage}"

        for rate in (rate for chain in self.chains for rate in chain.rates):
            values = sites.values(rate.variable)
            for i in np.flatnonzero(~((values >= 0) & (values < MAX_RATE)))[:1]:
                fault = "negative" if values[i] < 0 else "not finite"
                raise ValueError(
                    f"{mechanism.file}, line {rate.line}: {rate.description} is {fault} "
                    f"({values[i]:g}/ms) at {place(i)}"
                )
        work = f"{MAX_EVENTS:,} events"
        if self.method == "diffusion":
            work += f" or {MAX_SUBSTEPS:,} substeps"
        raise ValueError(
            f"the rates of {mechanism.name} are too fast for method={self.method!r}: a step takes "
            f"more than {work} at {place(status - 1)}; use method='auto', whose cost is bounded"
        )


def make_channels(
    mechanism: Mechanism,
    channels: Any,
    method: str,
    n_sites: int,
    values: Mapping[str, Any] | None = None,
) -> Populations:
    """Check `channels` and `method`. `values` holds the parameters given, in the file's units."""
    return Populations(mechanism, channels, method, n_sites, values or {})
