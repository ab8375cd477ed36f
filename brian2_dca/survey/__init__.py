"""Whether a .mod file runs, and whether it gives the numbers that it gives in NEURON."""
