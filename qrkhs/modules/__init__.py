"""Kernels, policies and critics as `nn.Module`s, with matching pursuit and pruning.

Tensor shapes are written with these letters: B for the batch size, D for the length of a state
vector, m for the length of an action vector, S and A for the numbers of states and actions, N for
the number of centres, and d for the number of trainable parameters. The paper differs: it writes S
and A for the lengths of the vectors.
"""

import warnings

with warnings.catch_warnings():  # importing GPyTorch triggers a warning about torch.jit
    warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
    from qrkhs.modules.kernels.stationary import MaternKernel, RBFKernel

from qrkhs.modules.centres.pursuit import matching_pursuit
from qrkhs.modules.critics.base import Critic
from qrkhs.modules.critics.compatible import CompatibleCritic, DeterministicCritic
from qrkhs.modules.critics.kernel_ridge import KernelRidgeCritic
from qrkhs.modules.critics.registry import make_critic
from qrkhs.modules.critics.tabular import TabularCritic
from qrkhs.modules.kernels.custom import CircuitKernel
from qrkhs.modules.kernels.delta import DeltaKernel
from qrkhs.modules.kernels.fidelity import FidelityKernel, PowerFidelityKernel
from qrkhs.modules.kernels.quantum import QuantumKernel
from qrkhs.modules.kernels.registry import make_kernel
from qrkhs.modules.kernels.rotation import RotationKernel, SquaredCosineKernel
from qrkhs.modules.policies.base import Policy
from qrkhs.modules.policies.controlled import controlled_circuit
from qrkhs.modules.policies.gaussian import GaussianPolicy
from qrkhs.modules.policies.network import DeterministicPolicy, NetworkPolicy
from qrkhs.modules.policies.raw_pqc import GIPPolicy, KroneckerPolicy
from qrkhs.modules.policies.registry import make_policy
from qrkhs.modules.policies.reuploading import ReuploadingPolicy
from qrkhs.modules.policies.softmax import SoftmaxPolicy
from qrkhs.modules.policies.softmax_bs import Softmax1PQCBSPolicy, SoftmaxPQCBSPolicy
from qrkhs.modules.policies.softmax_pqc import Softmax1PQCPolicy, SoftmaxPQCPolicy
from qrkhs.modules.pruning import independent_parameters, prune, quantum_fisher
from qrkhs.modules.ridge import Ridge

__all__ = [
    "CircuitKernel",
    "CompatibleCritic",
    "Critic",
    "DeltaKernel",
    "DeterministicCritic",
    "DeterministicPolicy",
    "FidelityKernel",
    "GIPPolicy",
    "GaussianPolicy",
    "KernelRidgeCritic",
    "KroneckerPolicy",
    "MaternKernel",
    "NetworkPolicy",
    "Policy",
    "PowerFidelityKernel",
    "QuantumKernel",
    "RBFKernel",
    "ReuploadingPolicy",
    "Ridge",
    "RotationKernel",
    "Softmax1PQCBSPolicy",
    "Softmax1PQCPolicy",
    "SoftmaxPQCBSPolicy",
    "SoftmaxPQCPolicy",
    "SoftmaxPolicy",
    "SquaredCosineKernel",
    "TabularCritic",
    "controlled_circuit",
    "independent_parameters",
    "make_critic",
    "make_kernel",
    "make_policy",
    "matching_pursuit",
    "prune",
    "quantum_fisher",
]
