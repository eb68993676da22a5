"""Checks of what a Gymnasium environment really does. The rest of qrkhs calls two functions.

`plan_copies` decides how an environment is to be copied, and says why. `checked_table` returns the
environment's `P` table as an exact MDP, if rollouts confirm the table. The modules of this package
are private to those two functions.
"""

from qrkhs.envs.gym.checks.cloning import plan_copies
from qrkhs.envs.gym.checks.table import checked_table

__all__ = ["checked_table", "plan_copies"]
