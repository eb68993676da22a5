"""Telling the path of a finite MDP's file from other names of environments, without PyTorch."""

LIST_SUFFIXES = ".csv", ".tsv"
WORKBOOK_SUFFIXES = ".xlsx", ".xls", ".ods"


def is_table_file(env: object) -> bool:
    """Return True if `env` is the path of a file of a finite MDP, judging by its suffix."""
    suffixes = ".npz", ".mat", *LIST_SUFFIXES, *WORKBOOK_SUFFIXES
    return isinstance(env, str) and env.strip().lower().endswith(suffixes)
