"""NMODL mechanisms as Brian2 groups."""
