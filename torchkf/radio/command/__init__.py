"""The commands around the solver: their inputs, outputs and plots."""
