"""Giving indices to the states and actions of a file, which calls them by numbers or by names."""

import re
from collections.abc import Iterable, Sequence

from qrkhs._core.errors import InputError, warn
from qrkhs.envs.tabular.spreadsheet import Sheet, read_decimal

Label = int | str

# Spaces and underscores, except between digits, where they tell "1_11" from "11_1".
_SPACING = re.compile(r"(?<!\d)[\s_]+|[\s_]+(?!\d)")


def read_label(text: str, decimal_mark: str | None) -> Label:
    """Return the whole number that `text` spells, such as 1 for "1.0", or else the text."""
    if decimal_mark == "." and re.search(r",(?!\d{3}(?!\d))", text):
        return text  # such as the cell "1,0" of a grid, whose comma separates no thousands
    number = read_decimal(text, decimal_mark)
    return (
        int(number) if number is not None and number.is_integer() and abs(number) < 1e15 else text
    )


def read_labels(sheet: Sheet, *columns: str) -> list[list[Label]]:
    """Return the labels in each of the `columns`.

    "01" is the number 1. If "1" occurs too, they may be two different bit strings, so we refuse.
    """
    labels = [sheet.convert(column, read_label) for column in columns]
    spellings: dict[Label, str] = {}
    for column, found in zip(columns, labels, strict=True):
        for row, (cell, label) in enumerate(zip(sheet.columns[column], found, strict=True)):
            if cell.isdecimal() and spellings.setdefault(label, cell) != cell:
                raise InputError(
                    f"{sheet.where(row)}: the {column} {cell!r} may or may not be "
                    f"{spellings[label]!r}; write a number in one way, or begin names with a letter"
                )
    _warn_of_similar_names(sheet, columns, labels)
    return labels


def _warn_of_similar_names(sheet: Sheet, columns: Sequence[str], labels: list[list[Label]]) -> None:
    """Warn of the first two names that differ only by a likely slip in typing."""
    seen: dict[str, Label] = {}
    decimal = re.compile(rf"-?\d*[{sheet.decimal_mark or '.,'}]\d+")
    for column, found in zip(columns, labels, strict=True):
        for label in dict.fromkeys(found):
            text = _SPACING.sub("", str(label).casefold()).rstrip(".")
            text = text.rstrip("0") if decimal.fullmatch(text) else text
            if seen.setdefault(text, label) != label:
                warn(
                    f"{sheet.where(found.index(label))}: the {column} {label!r} is taken to differ "
                    f"from {seen[text]!r}; if they are the same, spell them alike"
                )
                return


def ordered(what: str, labels: Sequence[Label], terminal: Iterable[Label] = ()) -> list[Label]:
    """Return the different labels in the order of their indices.

    Names keep the order in which they first appear. Numbers ascend, and include the numbers that
    the file skips, unless those are the majority.

    Args:
        what: the subject of a warning, such as "the states of task.csv".
        labels: the column of states or of actions.
        terminal: the states without rows of their own. They may have names among numbered states.

    Examples:
        >>> ordered("states", ["low", "high", "low"]), ordered("states", [4, 1, 2], ["end"])
        (['low', 'high'], [1, 2, 3, 4, 'end'])
    """
    distinct = list(dict.fromkeys([*labels, *terminal]))
    if any(isinstance(label, str) for label in labels):
        return distinct
    numbers = sorted(label for label in distinct if isinstance(label, int))
    names = [label for label in distinct if isinstance(label, str)]
    if numbers[-1] - numbers[0] < 2 * len(numbers):
        return [*range(numbers[0], numbers[-1] + 1), *names]
    warn(
        f"{what} skip most numbers from {numbers[0]} to {numbers[-1]}, so a policy knows them as "
        f"0 to {len(numbers) - 1}, in ascending order; see the task's state_names and action_names"
    )
    return [*numbers, *names]


def first_number(labels: Sequence[Label]) -> int:
    """Return the number at which `ordered` labels begin, or 0 if they are not consecutive."""
    numbers = [label for label in labels if isinstance(label, int)]
    consecutive = numbers and list(labels[: len(numbers)]) == sorted(numbers)
    return numbers[0] if consecutive and numbers[-1] - numbers[0] < len(numbers) else 0
