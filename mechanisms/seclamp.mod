: A voltage clamp behind a series resistance, as NEURON's SEClamp.
: It holds three levels one after the other, and is then off.

NEURON {
    POINT_PROCESS seclamp
    ELECTRODE_CURRENT i
    RANGE rs, dur1, amp1, dur2, amp2, dur3, amp3, vc
}

PARAMETER {
    rs = 1 (megohm)
    dur1 = 0 (ms)
    amp1 = 0 (mV)
    dur2 = 0 (ms)
    amp2 = 0 (mV)
    dur3 = 0 (ms)
    amp3 = 0 (mV)
}

ASSIGNED {
    vc (mV)
    closed
}

BREAKPOINT {
    SOLVE measure METHOD after_cvode
    closed = t < dur1 + dur2 + dur3
    vc = amp3*closed
    if (t < dur1 + dur2) { vc = amp2 }
    if (t < dur1) { vc = amp1 }
    measure()
}

: After the step, this gives the current that has flowed in it.
PROCEDURE measure() {
    i = closed*(vc - v)/rs
}
