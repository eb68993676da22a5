"""Warnings about something that recurs in every iteration."""

from qrkhs._core.errors import warn


class WarnOnce:
    """Issues each distinct message once, whatever the user's warning filters are."""

    def __init__(self) -> None:
        self._issued: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._issued:
            self._issued.add(message)
            warn(message)
