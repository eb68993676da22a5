format: 2
env: FrozenLake-v1
gamma: 0.99
horizon: 20
env_options: {}
algo: reinforce
algo_options: {rollouts: 16, baseline: value, return_range: null, lr_decay: 1.0, curve_trials: 2,
  reward_bits: null, gradient_bits: null}
policy: softmax
simulator: closed-form
policy_options: {centres: null, temperature: 1.0, action_kernel: null, learn_kernel: false}
kernel: delta
kernel_options: {bits: 4, simulator: closed-form, shots: null, generator: null, active_dims: null,
  calibrate: true}
estimator: qadaptive
estimator_options: {backend: emulator, max_depth: null, noise: 0.0}
critic: null
critic_options: {}
optimizer: sgd
optimizer_options: {momentum: 0.5}
callbacks: []
queries: 1000
epsilon: null
delta: 0.05
max_depth: null
noise: 0.001
iterations: 2
total_steps: null
lr: 0.4
seed: 0
device: cpu
