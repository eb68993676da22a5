"""Continuing a folder's TensorBoard event files, without harm to the user's or to an open reader.

TensorBoard reads the files in the order of their names, and keeps its place in the current one.
It stops for good if that file is deleted. So each `fit` adds a file, and the earlier files of ours
only lose the steps that came after the checkpoint.
"""

import io
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qrkhs._core import files, limits

SETTINGS_HEADER = "| setting | value |\n|---|---|\n"
_PATTERN, _SUFFIX = "events.out.tfevents.*", ".qrkhs"
_ROW_TAGS = {"train/queries", "train/env_steps"}  # every iteration logs these
_FRAME_BYTES = 16  # the length and the two checksums around each event
# The HParams tab shows the first settings that it finds, so outdated ones get another tag. It has
# the same length, so that a reader's place in the file stays valid.
_HPARAMS, _OLD_HPARAMS = b"_hparams_/session_start_info", b"_hparams_/earlier_start_info"

Steps = dict[str, int]  # one step for each tag


def ours(folder: Path) -> list[Path]:
    """Return the event files in `folder` that qrkhs wrote, in the order in which they are read."""
    paths = (path for path in sorted(folder.glob(_PATTERN)) if path.is_file())
    return [path for path in paths if path.suffix == _SUFFIX or _is_of_a_release(path)]


def _is_of_a_release(path: Path) -> bool:
    """Return True if the file starts as those of 0.1.0 and 0.2.0 do, which have no suffix.

    A run's file starts with its table of settings, and a comparison's with its lowest quantile.
    """
    table = f"{SETTINGS_HEADER}| env |".encode()
    return any(
        value.tag.startswith("value_p10_vs_queries/")
        or any(text.startswith(table) for text in value.tensor.string_val)
        for _, event in itertools.islice(_events(path), 4)
        for value in event.summary.value
    )


def _events(path: Path) -> Iterator[tuple[bytes, Any]]:
    """Yield the file's events as bytes and as messages, up to the first that is damaged."""
    from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
    from tensorboard.compat.proto.event_pb2 import Event

    for record in RawEventFileLoader(str(path)).Load():
        yield record, Event.FromString(record)


def rewind(folder: Path, rows: Iterator[Any] | None) -> tuple[Steps, Steps]:
    """Cut our event files before the first iteration that is not the next of the run's `rows`.

    Args:
        folder: the folder.
        rows: the `Summary` of each iteration so far. With None, all our events are cut.

    Returns:
        The last step that was kept of each tag, and the first step that was dropped.
    """
    kept: Steps = {}
    dropped: Steps = {}
    expected = (row.SerializeToString() for row in rows or ())
    is_cut = rows is None
    for path in ours(folder):
        events = list(_events(path))
        count = 0 if is_cut else _count_current([event for _, event in events], expected)
        is_cut = is_cut or count < len(events)
        for _, event in events[:count]:
            kept |= {tag: max(event.step, kept.get(tag, event.step)) for tag in _tags(event)}
        for _, event in events[count:]:
            dropped |= {tag: min(event.step, dropped.get(tag, event.step)) for tag in _tags(event)}
        _reduce_to(path, events[:count])
    return kept, dropped


def _tags(event: Any) -> set[str]:
    """Return the tags that the event gives a value to."""
    return {value.tag for value in event.summary.value if value.WhichOneof("value")}


def _count_current(events: list[Any], expected: Iterator[bytes]) -> int:
    """Return the number of a file's events to keep: all, or those up to its last expected row."""
    count = 0
    for number, event in enumerate(events, 1):
        if _tags(event) >= _ROW_TAGS:
            if event.summary.SerializeToString() != next(expected, None):
                return count
            count = number
    return len(events)


def _reduce_to(path: Path, events: list[tuple[bytes, Any]]) -> None:
    """Leave only these first events in the file, and mark its hyperparameters as outdated."""
    old, parts, start = path.read_bytes(), [], 0
    for record, event in events:
        end = start + len(record) + _FRAME_BYTES
        is_hparams = any(value.tag.encode() == _HPARAMS for value in event.summary.value)
        parts.append(_retagged(record) if is_hparams else old[start:end])
        start = end
    if (new := b"".join(parts)) != old:
        with files.atomic(path) as file:
            file.write(new)


def _retagged(record: bytes) -> bytes:
    """Return the record of outdated hyperparameters under their other tag, with new checksums."""
    from tensorboard.summary.writer.record_writer import RecordWriter

    framed = io.BytesIO()
    RecordWriter(framed).write(record.replace(_HPARAMS, _OLD_HPARAMS))
    return framed.getvalue()


def new_writer(folder: Path) -> Any:
    """Return a `SummaryWriter` whose file TensorBoard reads after the others in `folder`."""
    from torch.utils.tensorboard import SummaryWriter

    def create() -> Any:
        return SummaryWriter(str(folder), flush_secs=2, max_queue=1000, filename_suffix=_SUFFIX)

    before = set(folder.glob(_PATTERN))
    writer = create()
    # A name holds the second, the process and a counter. Within a second, 10 would sort before 9.
    for path in set(folder.glob(_PATTERN + _SUFFIX)) - before:
        second = path.name.split(".")[3]
        if any(other > path and other.name.split(".")[3] == second for other in before):
            writer.close()
            path.unlink()
            time.sleep(1.01 - time.time() % 1)
            return create()
    return writer


def retract(writer: Any, dropped: Steps) -> None:
    """Make an open TensorBoard forget each tag in `dropped` from the given step on.

    `purge_step` would apply one step to all tags, including the user's and those that count
    queries. In version 1 of the event format, a step back purges only the tags that it names.
    """
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.compat.proto.summary_pb2 import Summary

    if not dropped:
        return
    add_event = writer._get_file_writer().add_event
    add_event(Event(file_version="brain.Event:1"))
    for tag, step in dropped.items():
        add_event(Event(summary=Summary()), limits.TOTAL_QUERIES)
        add_event(Event(summary=Summary(value=[Summary.Value(tag=tag)])), step)
    add_event(Event(file_version="brain.Event:2"))
