"""Whole cells: membranes with inserted mechanisms, their ions, and their shapes."""
