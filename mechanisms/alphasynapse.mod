: One synaptic conductance in the shape of an alpha function, as NEURON's AlphaSynapse.
: It starts at onset, peaks at gmax after tau, and ends after ten times tau.

NEURON {
    POINT_PROCESS alphasynapse
    NONSPECIFIC_CURRENT i
    RANGE onset, tau, gmax, e, g
}

PARAMETER {
    onset = 0 (ms)
    tau = 0.1 (ms)
    gmax = 0 (uS)
    e = 0 (mV)
}

ASSIGNED { g (uS) }

BREAKPOINT {
    LOCAL age
    age = (t - onset)/tau
    g = 0
    if (age >= 0 && age <= 10) { g = gmax*age*exp(1 - age) }
    i = g*(v - e)
}
