"""The engine for units that are constant between events: the discrete class algorithm."""
