: A train of spikes, as NEURON's NetStim. The share noise of each interval is exponential.
: With a negative start it waits for an event of positive weight. One of negative weight stops it.

NEURON {
    ARTIFICIAL_CELL netstim
    RANGE interval, number, start, noise
    RANDOM chance
}

PARAMETER {
    interval = 10 (ms)
    number = 10
    start = 50 (ms)
    noise = 0
}

ASSIGNED {
    on
    ispike
}

: The flag 1 is a spike, and 3 the start of the first train.
INITIAL {
    noise = min(max(noise, 0), 1)
    on = start >= 0 && number > 0
    ispike = 0
    if (on) { net_send(max(start + pause() - regular(), 0), 3) }
}

NET_RECEIVE(weight) {
    if (flag == 3 && on) {
        ispike = 0
        net_send(0, 1)
    } else if (flag == 1 && on) {
        net_event(t)
        ispike = ispike + 1
        on = ispike < number
        if (on) { net_send(pause(), 1) }
    } else if (flag == 0 && weight < 0) {
        on = 0
    } else if (flag == 0 && weight > 0 && !on && number > 0) {
        on = 1
        ispike = 0
        net_send(max(pause() - regular(), 0), 1)
    }
}

FUNCTION regular() { regular = (1 - noise)*interval }

: NEURON takes 0.01 ms for an interval that is not positive.
FUNCTION pause() {
    LOCAL mean
    mean = interval
    if (mean <= 0) { mean = 0.01 }
    pause = mean
    if (noise > 0) { pause = (1 - noise)*mean + noise*mean*random_negexp(chance) }
}
