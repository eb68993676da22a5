"""How many queries each estimator needs to solve a task, at its best settings."""
