"""What event loops share: the clock, heaps, interval arithmetic, and spikes onto a grid."""
