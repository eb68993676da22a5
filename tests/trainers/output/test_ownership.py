"""A run replaces only its own files, and an open TensorBoard follows it."""

import os
import shutil

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from tensorboard.plugins.hparams import metadata
from tensorboard.util.tensor_util import make_ndarray
from torch.utils.tensorboard import SummaryWriter

from qrkhs.envs import TabularMDP
from qrkhs.trainers import Callback, Reinforce
from qrkhs.trainers.output import event_files
from tests.support import command, refused


def quick(**options):
    return Reinforce("state-control", estimator="mc", curve_trials=0, **{"queries": 100} | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_folder_that_is_no_run_is_left_as_it_is(tmp_path):
    (tmp_path / "config.yaml").write_text("env: state-control  # mine\n")
    before = contents(tmp_path)
    with refused("no checkpoint"):
        quick().resume(tmp_path)
    assert command("train", "--resume", tmp_path)[0] == 2
    assert contents(tmp_path) == before


def test_a_checkpoint_among_other_peoples_files_replaces_none(tmp_path):
    run, project = tmp_path / "run", tmp_path / "project"
    quick(out=run).fit(0)
    project.mkdir()
    shutil.copy(run / "checkpoint.pt", project)
    for name in ("config.yaml", "metrics.csv", "summary.json"):
        (project / name).write_text("mine")
        with refused(f"would replace {name}"):
            quick().resume(project).fit(1)
        assert (project / name).read_text() == "mine"
        (project / name).unlink()
    Image.new("L", (1, 1)).save(project / "policy.png")
    for _ in range(2):
        assert "policy-2.png" in command("evaluate", project)[1]
    assert Image.open(project / "policy.png").size == (1, 1)


def test_a_table_beside_a_checkpoint_is_replaced_only_if_it_is_the_runs(tmp_path, no_pictures):
    table = {"transitions": np.full((2, 2, 2), 0.5), "rewards": np.eye(2), "initial": [1.0, 0.0]}
    env = TabularMDP(**table, gamma=0.9, horizon=3)
    Reinforce(env, out=tmp_path).fit(0)
    (tmp_path / "config.yaml").unlink()
    Reinforce(env).resume(tmp_path).fit(0)
    (tmp_path / "config.yaml").unlink()
    np.savez(tmp_path / "env.npz", mine=[1, 2, 3])
    with refused("would replace env.npz"):
        Reinforce(env).resume(tmp_path).fit(0)
    assert np.load(tmp_path / "env.npz")["mine"].tolist() == [1, 2, 3]


def test_a_users_own_curves_pdf_stays(tmp_path, no_pictures):
    trainer = Reinforce("state-control", out=tmp_path)
    trainer.fit(0)
    (tmp_path / "curves.pdf").write_text("%PDF-1.4 /Producer (Matplotlib pdf backend)")
    with pytest.warns(UserWarning, match="no error curves are written"):
        trainer.fit(1)


def test_a_copy_made_of_hard_links_stays_as_it_was(tmp_path, no_pictures):
    class Snapshot(Callback):
        def on_iteration_end(self, trainer):
            if trainer.iteration == 3:
                os.link(run / "metrics.csv", tmp_path / "during.csv")

    run, copy = tmp_path / "run", tmp_path / "copy"
    trainer = quick(out=run, callbacks=[Snapshot()])
    trainer.fit(1)
    before = contents(shutil.copytree(run, copy, copy_function=os.link))
    trainer.fit(3)
    assert contents(copy) == before
    assert (tmp_path / "during.csv").read_text().count("\n") == 3
    assert (run / "metrics.csv").read_text().count("\n") == 5


def curve(reader, tag):
    reader.Reload()
    if isinstance(reader, event_accumulator.EventAccumulator):
        return [(event.step, event.value) for event in reader.Scalars(tag)]
    return [(event.step, float(make_ndarray(event.tensor_proto))) for event in reader.Tensors(tag)]


class Notes(Callback):
    def on_iteration_end(self, trainer):
        trainer.writer.add_scalar("note", 1, trainer.iteration)


@pytest.mark.filterwarnings("ignore:the run goes on")
@pytest.mark.parametrize("suffix", [".qrkhs", ""], ids=["marked", "as-in-0.2.0"])
def test_tensorboard_follows_a_run_that_goes_back_to_its_checkpoint(tmp_path, no_pictures, suffix):
    trainer = quick(out=tmp_path, callbacks=[Notes()])
    trainer.fit(2)
    (first,) = event_files.ours(tmp_path)
    first.rename(first.with_suffix(suffix))
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("test/score", 7, 50)
    (theirs,) = set(tmp_path.glob("events.*")) - set(event_files.ours(tmp_path))
    their_events, checkpoint = theirs.read_bytes(), (tmp_path / "checkpoint.pt").read_bytes()
    kinds = event_accumulator.EventAccumulator, plugin_event_accumulator.EventAccumulator
    readers = [kind(str(tmp_path)).Reload() for kind in kinds]
    trainer.fit(3)
    assert all(len(curve(reader, "train/value")) == 5 for reader in readers)

    (tmp_path / "checkpoint.pt").write_bytes(checkpoint)  # as if it had been killed
    trainer = quick(queries=30, callbacks=[Notes()]).resume(tmp_path)
    trainer.fit(2)
    readers += [kinds[0](str(tmp_path), purge_orphaned_data=False), kinds[1](str(tmp_path))]
    for reader in readers:
        for tag, key in (("train/value", "iteration"), ("by_queries/value", "train/queries")):
            expected = [(row[key], pytest.approx(row["train/value"])) for row in trainer.history]
            assert curve(reader, tag) == expected
        assert curve(reader, "note") == [(step, 1) for step in (1, 2, 3, 4)]
        assert curve(reader, "test/score") == [(50, 7)]
    assert theirs.read_bytes() == their_events
    settings = readers[-1].PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert (
        metadata.parse_session_start_info_plugin_data(settings).hparams["queries"].number_value
        == 30
    )


def test_lost_event_files_are_written_again(tmp_path, no_pictures):
    trainer = quick(out=tmp_path)
    trainer.fit(1)
    trainer.fit(1)
    event_files.ours(tmp_path)[0].unlink()
    trainer.fit(1)
    reader = event_accumulator.EventAccumulator(str(tmp_path), purge_orphaned_data=False)
    assert [step for step, _ in curve(reader, "train/value")] == [1, 2, 3]
