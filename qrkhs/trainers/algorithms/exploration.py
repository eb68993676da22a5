"""Narrowing a Gaussian policy as it learns."""

from collections.abc import Callable

from qrkhs.modules import Policy
from qrkhs.modules.policies.gaussian import Gaussian, deviation


class Exploration:
    """Shrinks Σ after each step, until σ is down to `share` of what it was at first."""

    def __init__(self, policy: Policy, share: float) -> None:
        self.least_sigma = share * deviation(policy) if isinstance(policy, Gaussian) else 0.0

    def narrow(self, policy: Policy, factor: float, log: Callable[[str, float], None]) -> None:
        """Multiply Σ by `factor`. One that a subclass trains or computes is left to it."""
        if not isinstance(policy, Gaussian):
            return
        if "covariance" in dict(policy.named_buffers(recurse=False)):
            policy.shrink(min(1, max(factor, (self.least_sigma / deviation(policy)) ** 2)))
        log("policy/sigma", deviation(policy))
