: A synaptic conductance that rises with tau1 and decays with tau2, as NEURON's Exp2Syn.
: The weight is its peak in microsiemens.

NEURON {
    POINT_PROCESS exp2syn
    NONSPECIFIC_CURRENT i
    RANGE tau1, tau2, e, g
}

PARAMETER {
    tau1 = 0.1 (ms)
    tau2 = 10 (ms)
    e = 0 (mV)
}

ASSIGNED {
    g (uS)
    factor
}

STATE {
    A (uS)
    B (uS)
}

INITIAL {
    LOCAL ratio
    : As in NEURON, the rise is kept faster than the decay.
    tau1 = max(min(tau1, 0.9999*tau2), 1e-9*tau2)
    ratio = tau1/tau2
    factor = 1/((1 - ratio)*ratio^(ratio/(1 - ratio)))
}

BREAKPOINT {
    SOLVE decay METHOD cnexp
    g = B - A
    i = g*(v - e)
}

DERIVATIVE decay {
    A' = -A/tau1
    B' = -B/tau2
}

NET_RECEIVE(weight) {
    A = A + factor*weight
    B = B + factor*weight
}
