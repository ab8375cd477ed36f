"""Neurons that also change between events: equations, thinning, thresholds and delays."""
