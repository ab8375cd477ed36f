"""The straight code of self-events, WATCH and FOR_NETCONS.

`connection` stands for the connection whose arguments an event has, which are `#k[connection]`.
The calls `net_send` and `net_move` take an absolute time, and give 0 if they fail.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from brian2_dca.nmodl.analysis.algebra import ONE, ZERO, add, binary, unary
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax import tree as s

CONNECTION, FLAG, T = s.Name("#connection"), s.Name("#flag"), s.Name("t")
#: The number of arguments of each call.
SENDING = {"net_send": 2, "net_event": 1, "net_move": 1}
#: The flag of the event by which `net_event` makes a spike.
SPIKE = s.Number(math.nan)
#: An event may be due this many milliseconds before the present, from rounding.
SLACK = 1e-9


def watches_in(nodes: Iterable[s.Node]) -> list[s.Watched]:
    return [node for node in s.walk(nodes) if isinstance(node, s.Watched)]


def watch_state(k: int) -> s.Name:
    """A hidden variable: 0 while a WATCH is off, and else 1 + its condition's last truth."""
    return s.Name(f"watch.{k}.state")


def has_own_events(nodes: Iterable[s.Node]) -> bool:
    return any(
        isinstance(node, s.Watch | s.ForConnections)
        or isinstance(node, s.Call)
        and node.name in SENDING
        for node in s.walk(nodes)
    )


def after_now(delay: s.Expression) -> s.Expression:
    """NEURON writes "t + " in front of a delay, without brackets, and rounds accordingly."""
    if isinstance(delay, s.Binary) and delay.operator in "+-":
        return s.Binary(delay.operator, after_now(delay.left), delay.right, line=delay.line)
    return s.Binary("+", T, delay, line=delay.line)


def send(out: Emitter, name: str, operands: list[s.Expression]) -> None:
    """The first operand is the event's time."""
    time = out.atom(operands[0])
    in_time = out.atom(binary(">=", time, add(T, -SLACK)))
    problem = "has a negative delay" if name == "net_send" else "has a time in the past"
    out.fail_if(unary("!", in_time), f"{name} {problem}, or one that is NaN")
    with out.capture() as body:
        if name == "net_move":
            done = out.variable("moved", s.Call(name, (time,)))
            out.fail_if(unary("!", done), "net_move finds no pending event of flag 1")
        else:
            flag = operands[1] if name == "net_send" else SPIKE
            done = out.variable("sent", s.Call("net_send", (time, flag, CONNECTION)))
            out.fail_if(unary("!", done), "a loop sends too many events at once")
    out.emit(s.If(in_time, tuple(body), line=out.line))


def _truth(out: Any, watched: s.Watched) -> s.Expression:
    """The condition sees no local variable. As in NEURON, >= is > and <= is <."""
    test = watched.condition
    if not (isinstance(test, s.Binary) and test.operator[0] in "<>"):
        raise NmodlError("WATCH takes a comparison with < or >", watched.line)
    with out.global_scope():
        return out.atom(out.expression(s.Binary(test.operator[0], test.left, test.right)))


def arm(out: Any, node: s.Watch, everything: list[s.Watched]) -> None:
    """The first WATCH of an event ends those of earlier events."""
    clearing = (s.Assign(watch_state(k), ZERO) for k in range(len(everything)))
    out.emit(s.If(unary("!", out.has_watched), tuple(clearing)), s.Assign(out.has_watched, ONE))
    for watched in node.conditions:
        k = next(k for k, other in enumerate(everything) if other is watched)
        out.assign(watch_state(k), add(1, _truth(out, watched)))


def check_watches(out: Any, everything: list[s.Watched]) -> None:
    for k, watched in enumerate(everything):
        out.line, state = watched.line, watch_state(k)
        with out.capture() as body:
            holds = _truth(out, watched)
            with out.capture() as sending:
                send(out, "net_send", [T, out.expression(watched.flag)])
            out.emit(s.If(binary("&&", holds, binary("<", state, 2)), tuple(sending)))
            out.assign(state, add(1, holds))
        out.emit(s.If(state, tuple(body)))


def for_connections(out: Any, node: s.ForConnections) -> None:
    if len(node.arguments) != len(out.mechanism._arguments):
        raise NmodlError("FOR_NETCONS takes as many arguments as NET_RECEIVE", node.line)
    link, other = out.variable("link", s.Call("first_link", ())), out.fresh("other")
    names = {x.name: s.Element(f"#{k}", other) for k, x in enumerate(node.arguments)}
    start = s.Assign(other, s.Call("link_connection", (link,)))
    body = start, *out.branch(node.body, names), s.Assign(link, s.Call("next_link", (link,)))
    out.emit(s.While(binary(">=", link, 0), body, line=node.line))
