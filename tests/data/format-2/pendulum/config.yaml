format: 2
env: Pendulum-v1
gamma: 0.99
horizon: 10
env_options: {}
algo: cqrnac
algo_options: {precondition: true, kl: 0.05, kl_decay: null, critic_steps: 1, critic_lr: null,
  whiten: true, return_range: null, follow: null, steps: 8, shrink: null, lr_decay: 1.0,
  rollouts: 2, targets: bootstrap, trace: 0.95, replay: 1, ageing: 1.0, least_sigma: 0.15,
  exact_critic: false, curve_trials: 2, reward_bits: null, gradient_bits: null}
policy: gaussian
simulator: closed-form
policy_options: {centres: 4, mixing: null, learn_kernel: false, sigma: null, covariance: null}
kernel: matern
kernel_options: {nu: 1.5, width: 0.6, lengthscale: null, calibrate: true}
estimator: qbounded
estimator_options: {backend: emulator, max_depth: null, noise: 0.0}
critic: compatible
critic_options: {penalty: 0.1, baseline_centres: 4, feature_steps: 20, feature_lr: 0.01,
  penalty_decay: null}
optimizer: null
optimizer_options: {}
callbacks: []
queries: 1000000
epsilon: null
delta: 0.05
max_depth: null
noise: null
iterations: 2
total_steps: 3000
lr: 8.844943618895941
seed: 0
device: cpu
