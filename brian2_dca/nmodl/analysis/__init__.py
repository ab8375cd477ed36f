"""From the syntax tree to the checked model, and from its blocks to straight code."""
