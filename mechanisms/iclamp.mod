: A pulse of injected current, as NEURON's IClamp. Its del is called delay.

NEURON {
    POINT_PROCESS iclamp
    ELECTRODE_CURRENT i
    RANGE delay, dur, amp
}

PARAMETER {
    delay = 0 (ms)
    dur = 0 (ms)
    amp = 0 (nA)
}

BREAKPOINT {
    i = amp*(t >= delay && t < delay + dur)
}
