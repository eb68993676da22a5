"""`compare`: how many queries each estimator needs to solve a task, at its best settings.

The measure throughout is "queries to target": the smallest total of oracle queries at which at
least 90% of the seeds have reached the goal. `api.py` shows the steps from start to end. This
protocol is not from the paper, which bounds the queries of a single gradient estimate.
"""
