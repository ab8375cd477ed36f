"""All that needs NEURON: whether a .mod file runs, and gives the numbers that it gives there."""
