"""Traced cells and their compartments, without Brian2."""
