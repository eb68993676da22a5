env: faint
algo: reinforce
iterations: 5
lr: 3.0
env_options:
  gap: 0.1
algo_options:
  baseline: none
estimators:
  mc: mc
  qadaptive: qadaptive
reach: 0.9
seeds: 4
tuning_seeds: 2
episodes: 10
