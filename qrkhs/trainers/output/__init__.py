"""The files of a run: its configuration, checkpoint, metrics, events and figures."""
