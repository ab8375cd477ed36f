"""The sites of a mechanism, and the calls that advance them."""
