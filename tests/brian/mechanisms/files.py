"""Mechanisms with events and pointers, for the tests here and for the comparison with NEURON."""

#: Transmitter is present for `width` after each spike. A second spike prolongs the pulse.
PULSE = """
NEURON { POINT_PROCESS pulse  NONSPECIFIC_CURRENT i  RANGE width, up, down, open, level }
PARAMETER { width = 1.3 (ms)  up = 0.9 (/ms)  down = 0.2 (/ms) }
ASSIGNED { v (mV)  i (nA)  level }
STATE { open }
INITIAL { level = 0 }
BREAKPOINT { SOLVE bind METHOD cnexp  i = 0.01*open*v }
DERIVATIVE bind { open' = up*level*(1 - open) - down*open }
NET_RECEIVE (w, spikes, on) {
    if (flag == 0) {
        spikes = spikes + 1
        if (!on) { level = level + 50*w  on = 1 }
        net_send(width, spikes)
    } else if (flag == spikes) {
        level = level - 50*w  on = 0
    }
}"""

GENERATOR = """
NEURON { ARTIFICIAL_CELL ticker  RANGE first, period, count, jitter, sent }
PARAMETER { first = 1 (ms)  period = 2.5 (ms)  count = 7  jitter = 0 }
ASSIGNED { sent }
INITIAL { sent = 0  net_send(first, 1) }
NET_RECEIVE (w) {
    if (flag == 1) {
        net_event(t)
        sent = sent + 1
        if (sent < count) {
            if (jitter) { net_send(exprand(period), 1) } else { net_send(period, 1) }
        }
    }
}"""

#: It leaks towards `drive`, and keeps one event pending at its next crossing of 1.
INTEGRATOR = """
NEURON { ARTIFICIAL_CELL integrator  RANGE tau, drive, m, last }
PARAMETER { tau = 6 (ms)  drive = 1.4 }
ASSIGNED { m  last (ms) }
INITIAL { m = 0  last = t  net_send(wait(), 1) }
FUNCTION wait() {
    if (m >= 1) { wait = 0 }
    else if (drive > 1) { wait = tau*log((drive - m)/(drive - 1)) } else { wait = 1e9 }
}
NET_RECEIVE (w) {
    m = drive + (m - drive)*exp((last - t)/tau)
    last = t
    if (flag == 0) {
        m = m + w
        net_move(t + wait())
    } else {
        net_event(t)
        m = 0
        net_send(wait(), 1)
    }
}"""

RESET = """
NEURON { POINT_PROCESS reset  NONSPECIFIC_CURRENT i  RANGE top, bottom, hold, g, falls }
PARAMETER { top = -30 (mV)  bottom = -65 (mV)  hold = 2 (ms) }
ASSIGNED { v (mV)  i (nA)  g (uS)  falls }
INITIAL { g = 0  falls = 0  net_send(0, 3) }
BREAKPOINT { i = g*(v - bottom) }
NET_RECEIVE (w) {
    if (flag == 3) {
        WATCH (v > top) 1, (v < bottom - 1) 4
    } else if (flag == 1) {
        net_event(t)
        v = bottom
        g = 0.5
        net_send(hold, 2)
    } else if (flag == 2) {
        g = 0
    } else if (flag == 4) {
        falls = falls + 1
    }
}"""

#: A spike of the host strengthens each connection by how lately that was active.
PLASTIC = """
NEURON { POINT_PROCESS plastic  NONSPECIFIC_CURRENT i  RANGE tau, gain, total }
PARAMETER { tau = 9 (ms)  gain = 0.3 }
ASSIGNED { v (mV)  i (nA)  total }
STATE { g (uS) }
INITIAL { total = 0  net_send(0, 1) }
BREAKPOINT { SOLVE decay METHOD cnexp  i = g*v }
DERIVATIVE decay { g' = -g/2 }
NET_RECEIVE (w, boost, seen (ms)) {
    INITIAL { boost = 1  seen = -1e9 }
    if (flag == 0) {
        g = g + w*boost
        seen = t
    } else if (flag == 1) {
        WATCH (v > -20) 2
    } else {
        FOR_NETCONS (w1, boost1, seen1) {
            boost1 = boost1 + gain*exp((seen1 - t)/tau)
            total = total + boost1
        }
    }
}"""

GAP = """
NEURON { POINT_PROCESS gap  POINTER vgap  NONSPECIFIC_CURRENT i  RANGE g }
PARAMETER { g = 0.002 (uS) }
ASSIGNED { v (mV)  vgap (mV)  i (nA) }
BREAKPOINT { i = g*(v - vgap) }"""
