"""Many trials of one experiment: the plan, one trial, the workers and the results folder."""
