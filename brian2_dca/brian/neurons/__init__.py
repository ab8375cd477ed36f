"""Event-driven neurons as Brian2 groups."""
