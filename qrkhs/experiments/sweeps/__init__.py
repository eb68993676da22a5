"""The `sweep` command: a training run for each point of a grid of settings and each seed."""
