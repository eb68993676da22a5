"""A guard against using an oracle after its MDP has been changed."""

from typing import Any

from qrkhs._core.errors import InputError
from qrkhs.envs import TabularMDP


class UnchangedMDP:
    """An oracle's attribute for its MDP, which refuses to be read once that has been changed.

    The oracle would otherwise draw new returns under its old bounds.
    """

    def __set__(self, oracle: Any, env: TabularMDP) -> None:
        oracle._built_from_ = env, env._verified_snapshot_()

    def __get__(self, oracle: Any, owner: type | None = None) -> TabularMDP:
        env, snapshot = oracle._built_from_
        if env._snapshot_() is not snapshot:
            raise InputError("the environment has changed since this oracle was built; rebuild it")
        return env
