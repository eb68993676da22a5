env: lock
algo: qrkhs.trainers.cqrnac.CQRNAC
policy: qrkhs.modules.policies.softmax.SoftmaxPolicy
iterations: 6
lr: 3.0
env_options:
  length: 2
algo_options:
  rollouts: 0
estimators:
  sampling: qrkhs.estimators.classical.MonteCarlo
  window:
    class: qrkhs.estimators.bounded.QWindowed
    backend: emulator
    window: kaiser
    max_depth: null
    noise: 0.0
reach: 0.9
seeds: 4
tuning_seeds: 2
episodes: 10
