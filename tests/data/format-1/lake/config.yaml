format: 1
env: FrozenLake-v1
gamma: 0.99
horizon: 20
env_options: {}
algo: cqrac
algo_options: {geometric: false, rollouts: 50, steps: 100, targets: monte-carlo, trace: 0.95,
  replay: 1, ageing: 1.0, shrink: 0.97, least_sigma: 0.15, exact_critic: false, lr_decay: 1.0,
  curve_trials: 2}
policy: softmax
simulator: closed-form
policy_options: {centres: null, temperature: 1.0, action_kernel: null, learn_kernel: false}
kernel: delta
kernel_options: {bits: 4, simulator: closed-form, shots: null, generator: null, active_dims: null,
  calibrate: true}
estimator: qbounded
estimator_options: {backend: emulator}
critic: compatible
critic_options: {penalty: 0.01, baseline_centres: null}
callbacks: []
queries: 100000000
epsilon: null
delta: 0.05
iterations: 2
lr: 0.2
seed: 0
device: cpu
