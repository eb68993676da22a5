format: 1
env: Pendulum-v1
gamma: 0.99
horizon: 10
env_options: {}
algo: dcqrac
algo_options: {targets: bootstrap, replay: 3, ageing: 0.5, target_every: 1, geometric: false,
  rollouts: 2, steps: 8, trace: 0.95, shrink: 0.97, least_sigma: 0.15, exact_critic: false,
  lr_decay: 0.99, curve_trials: 2}
policy: gaussian
simulator: closed-form
policy_options: {centres: 4, mixing: null, learn_kernel: false, sigma: null, covariance: null}
kernel: matern
kernel_options: {nu: 1.5, width: 0.6, lengthscale: null, calibrate: true}
estimator: qbounded
estimator_options: {backend: emulator}
critic: deterministic
critic_options: {penalty: 0.1, baseline_centres: 4}
callbacks:
- {name: grow-centres, every: 1, count: 1, most: 256}
- {name: learn-kernel, every: 2, lr: 0.05}
queries: 1000000
epsilon: null
delta: 0.05
iterations: 2
lr: 0.35379774475583764
seed: 0
device: cpu
