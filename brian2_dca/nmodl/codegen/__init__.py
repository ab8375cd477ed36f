"""From straight code to kernel source, and what that source calls."""
