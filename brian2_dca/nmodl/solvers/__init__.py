"""What SOLVE means, derivatives and moments, and with them the code of each phase of a step."""
