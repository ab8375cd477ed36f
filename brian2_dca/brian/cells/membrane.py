"""What both kinds of cell share: inserting mechanisms, and wiring them to the membrane."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Equations, Quantity, have_same_dimensions, meter, volt
from brian2.core.namespace import get_local_namespace

from brian2_dca.brian.cells.ions import Ions
from brian2_dca.brian.cells.regions import compartments
from brian2_dca.brian.mechanisms.group import MechanismGroup, attribute_names, ranks_on_cells
from brian2_dca.brian.mechanisms.host import dimensions_of, in_celsius, site_values
from brian2_dca.brian.mechanisms.inputs import check_mapping
from brian2_dca.brian.mechanisms.insertion import Insertion
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import record_creation_line
from brian2_dca.brian.step.running import is_running
from brian2_dca.brian.step.variables import (
    Indices,
    array_of,
    check_expression,
    evaluated,
    known_values,
)
from brian2_dca.jit.calls import Call
from brian2_dca.nmodl import Mechanism, NmodlWarning, load_mechanism
from brian2_dca.nmodl.engine.exchange import gather_run
from brian2_dca.nmodl.engine.phases import clear_all
from brian2_dca.nmodl.loading import variant_of
from brian2_dca.nmodl.solvers.lowering import lower

#: The keywords of `insert` and `place` that go to the `MechanismGroup`.
OPTIONS = """channels method pointers tables correlation seed cell_ids site_ids mechanism_id threads
    name""".split()
_COMMON = """i_membrane : amp/meter**2
             g_membrane : siemens/meter**2
             celsius : 1 (constant)
             v_init : volt (constant)"""


def positive(what: str, value: Any, unit: Quantity, n: int) -> Any:
    values = site_values(what, value, unit.dim, n)
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{what} must be positive and finite, got {value!r}")
    return Quantity(values, unit.dim)


def cell_equations(own: str, given: Any, threshold: Any) -> Equations:
    given = given if isinstance(given, Equations) else Equations(given or "")
    lines = [own, _COMMON, "I : amp" * ("I" not in given)]
    return Equations("\n".join(lines + ["v_threshold : volt"] * (threshold is not None))) + given


def crossing(threshold: Any) -> dict[str, str]:
    """Return the arguments of a Brian2 group that spikes when v rises through the threshold."""
    return (
        {} if threshold is None else dict.fromkeys(["threshold", "refractory"], "v > v_threshold")
    )


def starting_values(n: int, celsius: Any, v_init: Any, threshold: Any) -> dict[str, Any]:
    """Check the arguments that every cell has, before anything is made."""
    voltages = {"v_init": v_init} | ({} if threshold is None else {"v_threshold": threshold})
    values = {
        name: site_values(name.replace("v_t", "t"), value, volt.dim, n) * volt
        for name, value in voltages.items()
    }
    # A cell that starts above the threshold has not crossed it.
    values |= {} if threshold is None else {"not_refractory": False}
    return values | {"v": values["v_init"], "celsius": in_celsius(celsius, n)}


class Interior:
    """The cell as its mechanisms see it."""

    def __init__(self, cell: Any) -> None:
        self.cell, self.ions, self.edges = cell, Ions(cell), [0, len(cell)]
        #: The variables of cells that stand for those of some compartments.
        self.mirrors: list[Any] = []
        #: Whether the first start leaves the ions as they are, to go on from an imported state.
        self.keeps_ions = False
        #: Until the cell has started, the `v_init` that it was made with.
        self.first_v_init: np.ndarray | None = None

    def review_start(self) -> None:
        """Warn of a `v_init` that has been set in vain."""
        first, self.first_v_init, variables = self.first_v_init, None, self.cell.variables
        if first is not None:
            v, v_init = (known_values(variables[name]) for name in ("v", "v_init"))
            if v is not None and v_init is not None and ((v == first) & (v_init != first)).any():
                text = "starts from its v, and not from the new v_init; call initialize() for that"
                warnings.warn(f"{self.cell.name} {text}", stacklevel=2)

    def start(self, first: Insertion, namespace: Any) -> None:
        self.review_start()
        fresh = (x for x in self.ions.insertions if x.active or x is first)
        is_first = not any(x.sites.initialized for x in self.ions.insertions)
        ions = self.ions.ions.values() if self.keeps_ions and is_first else ()
        arrays = [array_of(self.cell.variables[x]) for ion in ions for x in ion.names.values()]
        pairs, whole = [(np.zeros_like(x), x) for x in arrays], (0, 1.0, 0, len(self.cell))
        back_end().perform([Call(gather_run, (kept, array, *whole)) for kept, array in pairs])
        self.ions.start([x for x in fresh if not x.sites.initialized], namespace)
        back_end().perform([Call(gather_run, (array, kept, *whole)) for kept, array in pairs])

    def calls(self, low: int, high: int) -> list[Call]:
        """A cable needs the v at which the currents and conductances are computed."""
        variables, calls = self.cell.variables, self.ions.step_calls(low, high)
        if "v_start" in variables:
            back_end().forget(variables["v_start"])
            arrays = array_of(variables["v_start"]), array_of(variables["v"])
            calls.append(Call(gather_run, (*arrays, 0, 1.0, low, high)))
        return calls

    @property
    def writes(self) -> set[Any]:
        return self.ions.written_in_a_step


class Membrane:
    """The methods of `CellGroup` and `CableCell`."""

    # What the Brian2 group provides.
    name: str
    variables: Any
    contained_objects: list[Any]
    __len__: Any

    _second_order, _threads = 0, 1
    #: The further variables that hold currents of the last step.
    _results: tuple[str, ...] = ()

    def _furnish(self, values: Mapping[str, Any], regions: Mapping[str, np.ndarray]) -> None:
        for name, value in values.items():
            setattr(self, name, value)
        self._regions, self._interior = regions, Interior(self)
        self._interior.first_v_init = np.array(known_values(self.variables["v_init"]))
        record_creation_line(self, *self.contained_objects)

    def resolve_all(
        self,
        identifiers: Any,
        run_namespace: Any,
        user_identifiers: Any = None,
        *more: Any,
        **options: Any,
    ) -> Any:
        """Keep Brian2 from warning that a script has an `area` or `Cm` too, as most have."""
        user = set(identifiers if user_identifiers is None else user_identifiers) - {"area", "Cm"}
        return super().resolve_all(identifiers, run_namespace, user, *more, **options)  # type: ignore[misc]

    def region(self, where: Any) -> np.ndarray:
        """Return the indices of the compartments that `where` stands for, as in `insert`."""
        return self._sites("the region", where).view(Indices)

    def insert(
        self, mechanism: Mechanism | str | os.PathLike[str], where: Any = "all", **keywords: Any
    ) -> MechanismGroup:
        """Insert a density mechanism, with one site in each compartment.

        Parameters
        ----------
        mechanism : Mechanism, str or path
            What `load_mechanism` takes or returns.
        where : str, indices, mask or subgroup, optional
            ``"all"``, ``"soma"``, ``"axon"``, ``"basal"``, ``"apical"``, or a list of these.
        **keywords
            The file's parameters: a value, one for each site, or an expression in the cell's
            variables, such as ``distance``. Also `MechanismGroup`'s `channels` (which may be a
            number per area), `method`, `pointers`, `tables`, `correlation`, `seed`, `cell_ids`,
            `site_ids`, `mechanism_id`, `threads` and `name`. A parameter that has one of these
            names goes in the dictionary `parameters`.
        """
        return self._insert(mechanism, where, keywords, get_local_namespace(level=1))

    def _insert(self, mechanism: Any, where: Any, keywords: Any, namespace: Any) -> MechanismGroup:
        mechanism, sites = _of_kind(mechanism, "density"), self._sites("where", where)
        taken = [x.host.sites for x in self._insertions_of(mechanism)]  # type: ignore[union-attr]
        counts = np.bincount(np.concatenate([sites, *taken]))
        if counts.max() > 1:
            raise ValueError(
                f"{mechanism.name} would be inserted twice in compartment {counts.argmax()} of "
                f"{self.name}; to change a parameter, set it on the group that insert returned"
            )
        self._identify(keywords, sites, np.zeros(len(sites), dtype=np.uint64))
        return self._add(mechanism, sites, keywords, namespace)

    def place(
        self, mechanism: Mechanism | str | os.PathLike[str], sites: Any = None, **keywords: Any
    ) -> MechanismGroup:
        """Place a point process, once for each entry of `sites`.

        By default there is one on each cell of a `CellGroup`, or one in the middle of the soma of
        a `CableCell`. Other arguments are those of `insert`.
        """
        return self._place(mechanism, sites, keywords, get_local_namespace(level=1))

    def _place(self, mechanism: Any, sites: Any, keywords: Any, namespace: Any) -> MechanismGroup:
        mechanism = _of_kind(mechanism, "point")
        sites = self._sites("sites", self._default_sites() if sites is None else sites)
        taken = [x.host.sites for x in self._insertions_of(mechanism)]  # type: ignore[union-attr]
        self._identify(
            keywords, sites, ranks_on_cells(np.concatenate([*taken, sites]))[-len(sites) :]
        )
        return self._add(mechanism, sites, keywords, namespace)

    def _identify(self, keywords: dict[str, Any], sites: np.ndarray, ranks: np.ndarray) -> None:
        """Give each site its own noise. `ranks` count a mechanism's sites in each compartment."""
        if "cell_ids" not in keywords:
            keywords.setdefault("site_ids", ranks)

    def initialize(self) -> None:
        """Set ``v`` to ``v_init``, and start the ions and all mechanisms anew, like finitialize.

        The first run does the latter by itself, with the ``v`` that it finds.
        """
        self._initialize(get_local_namespace(level=1))

    def _initialize(self, namespace: Any) -> None:
        back_end().will_write(self)
        ions, self._interior.first_v_init = self._interior.ions, None
        currents = [ion.names["current"] for ion in ions.ions.values()]
        currents += ["i_membrane", "g_membrane", *self._results]
        v, v_init, insertions = self.variables["v"], self.variables["v_init"], ions.insertions
        calls = [Call(clear_all, (array_of(self.variables[name]),)) for name in currents]
        calls.append(Call(gather_run, (array_of(v), array_of(v_init), 0, 1.0, 0, len(self))))
        back_end().perform(calls)
        for name in ("v", *currents):
            back_end().forget(self.variables[name])
        if "not_refractory" in self.variables:
            self.not_refractory = False
        ions.start(insertions, namespace)
        for insertion in () if is_running() else insertions:
            insertion.seed.stop_using()

    def _default_sites(self) -> Any:
        return "all"

    def _sites(self, what: str, where: Any) -> np.ndarray:
        return compartments(what, where, self, self._regions)

    def _insertions_of(self, mechanism: Mechanism) -> list[Insertion]:
        return [
            x for x in self._interior.ions.insertions if x.inputs.mechanism.name == mechanism.name
        ]

    def _counted(self, channels: Any, sites: np.ndarray) -> Any:
        if isinstance(channels, Mapping):
            return {key: self._counted(value, sites) for key, value in channels.items()}
        if not (isinstance(channels, Quantity) and have_same_dimensions(channels, meter**-2)):
            return channels
        density = site_values("channels", channels, channels.dim, len(sites))
        expected = density * self.variables["area"].get_value()[sites]
        if few := np.count_nonzero(is_few := (expected > 0) & (expected <= 0.5)):
            warnings.warn(
                f"{self.name}: {few} compartments would round to no channel, and get one each. "
                "That keeps their mean conductance, but gives too little noise; use larger ones",
                NmodlWarning,
                stacklevel=5,
            )
        return np.rint(expected).astype(np.int64) + is_few

    def _add(
        self, mechanism: Mechanism, sites: np.ndarray, keywords: dict[str, Any], namespace: Any
    ) -> MechanismGroup:
        options, parameters = _sorted_out(mechanism, keywords, self.name)
        if self._second_order != mechanism._second_order:
            mechanism = variant_of(mechanism, self._second_order, mechanism._is_imported)
        options.setdefault("threads", self._threads)
        variables, ions = mechanism._variables, self._interior.ions
        spellings = {y: x for x, y in attribute_names(mechanism).items()}
        expressions = {}
        for key, value in list(parameters.items()):
            name = key if key in variables else spellings.get(key, key)
            variable = variables.get(name.partition("[")[0])
            if isinstance(value, str) and variable and variable.role == "parameter":
                check_expression(
                    self, f"the parameter {key}", value, dimensions_of(variable), namespace
                )
                expressions[name] = parameters.pop(key)
        for name, own in [("area", "area"), ("diam", "diameter")]:
            if name in variables and variables[name].role == "input":
                parameters.setdefault(name, own)
        options.setdefault("name", f"{self.name}_{mechanism.name}*")
        options["channels"] = self._counted(options.get("channels"), sites)
        group = MechanismGroup(
            mechanism,
            self,
            sites=sites,
            **_outputs(mechanism),
            parameters=parameters,
            celsius="celsius",
            ions=ions.links_for(mechanism, sites),
            **options,
        )
        for name, text in expressions.items():
            group._set_from(name, evaluated(self, text, sites, namespace), sites)
        ions.add(group._insertion, mechanism)
        group._insertion.interior = self._interior
        self.contained_objects.append(group)
        return group


def _of_kind(source: Any, kind: str) -> Mechanism:
    mechanism = load_mechanism(source)
    if mechanism.kind != kind:
        use = {"density": "insert", "point": "place", "artificial": "MechanismGroup"}[
            mechanism.kind
        ]
        kinds = {"density": "a density mechanism", "point": "a point process"}
        raise TypeError(
            f"{mechanism.name} is {kinds.get(mechanism.kind, 'an ARTIFICIAL_CELL')}; use {use}"
        )
    return mechanism


def _sorted_out(mechanism: Mechanism, keywords: dict[str, Any], cell: str) -> tuple[Any, Any]:
    """Return the options of the group, and the file's parameters."""
    parameters = dict(check_mapping("parameters", keywords.pop("parameters", None)))
    options = {key: keywords.pop(key) for key in OPTIONS if key in keywords}
    # A file's own seed has no effect, so that word is not ambiguous.
    for key in options.keys() & mechanism.parameters.keys() - {"seed", *parameters}:
        raise ValueError(f"{key} is also a parameter of {mechanism.name}; give that in parameters=")
    for key in (keywords.keys() | parameters.keys()) & {"celsius", *mechanism._ions}:
        raise ValueError(f"{key} is shared by all mechanisms; set {cell}.{key}")
    return options, parameters | keywords


def _outputs(mechanism: Mechanism) -> dict[str, Any]:
    if not mechanism.currents:
        return {}
    if "conductance" in lower(mechanism).phases:
        return {"current": "i_membrane", "conductance": "g_membrane"}
    text = "dI/dv cannot be derived, so the membrane step is explicit in this current"
    warnings.warn(f"{mechanism.file}: {text}", NmodlWarning, stacklevel=5)
    return {"current": "i_membrane"}
