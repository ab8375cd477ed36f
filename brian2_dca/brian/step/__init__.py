"""The list of calls that a step is, its back end, and every use of Brian2's internals."""
