"""A small checkpoint cannot take much time or memory."""

import zipfile

import pytest
import torch

from qrkhs import load_policy
from qrkhs.trainers import Reinforce
from qrkhs.trainers.output import checkpoint
from qrkhs.trainers.output.storable import TAG
from tests.support import command, refused

ONE = torch.zeros(1, dtype=torch.float64)
SPARSE = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**6), check_invariants=True)
RANGE = {TAG: "range", "data": (0, 10**12, 1)}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    run = tmp_path_factory.mktemp("run")
    Reinforce("state-control", "reuploading", out=run, curve_trials=0).fit(0)
    return run / "checkpoint.pt"


def doubled(kind):
    value = kind([0])
    for _ in range(60):
        value = kind([value, value])
    return value


class Call:
    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


CHANGES = {
    "expanded": ("trainer.policy.angles", ONE.expand(2**24, 1), "above the limit"),
    "overlapping": ("times", torch.zeros(6000).as_strided((3000, 3000), (1, 1)), "above the limit"),
    "repeated": ("times", [torch.zeros(10**4)] * 10**3, "above the limit"),
    "empty": ("times", torch.zeros(10**12, 0), "above the limit"),
    "no storage": ("trainer.policy.angles", torch.empty(10**12, device="meta"), "above the limit"),
    "shared lists": ("config.seed", doubled(list), "above the limit"),
    "shared tuples in a set": ("curves", Call(set, ([doubled(tuple)],)), "above the limit"),
    "shared text": ("config.env", ["a" * 10**5] * 10**3, "above the limit"),
    "allocation": ("curves", Call(bytearray, (2**40,)), "not a qrkhs checkpoint"),
    "range": ("spaces.state_ranges", RANGE, "huge number or range"),
    "set of a range": ("trainer.player", {TAG: "set", "data": (RANGE,)}, "damaged"),
    "pair that is a range": ("trainer.player", {TAG: "dict", "data": ([RANGE],)}, "damaged"),
    "long number": ("config.horizon", 2**2000, "huge number"),
    "state length": ("spaces.state_dim", 10**10, "state_dim"),
    "states": ("spaces.states", ONE.expand(10**6, 2), "not a table"),
    "layout": ("spaces.state_format", {"shape": [10**6, 10**6]}, "size of a space"),
    "sparse setting": ("times", SPARSE, "sparse tensor"),
    "sparse weight": ("trainer.policy.angles", SPARSE, "cannot be rebuilt"),
    "layers": ("config.policy_options.layers", 10**6, "layers in the checkpoint"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_checkpoint_that_is_larger_than_it_looks_is_refused(saved, tmp_path, name):
    where, value, message = CHANGES[name]
    with refused(message):
        load_policy(changed(saved, where, value, tmp_path))


@pytest.mark.parametrize("where", ["times", "curves", "trainer.optimizer", "trainer.history"])
def test_an_entry_of_the_wrong_type_is_refused_on_resuming(saved, tmp_path, where):
    with refused("checkpoint"):
        Reinforce("state-control", "reuploading").resume(changed(saved, where, "x", tmp_path))


def test_a_kernel_option_of_the_wrong_type_is_refused(saved, tmp_path):
    config = {"env": "state-control", "kernel": "fidelity", "kernel_options": {"active_dims": "x"}}
    run = changed(saved, "config", config | {"policy": "gaussian"}, tmp_path)
    with refused("cannot be rebuilt"):
        load_policy(run)
    assert command("curves", "--checkpoint", run, "--out", tmp_path / "curves")[0] == 2


def changed(saved, where, value, folder):
    """Copy the checkpoint into `folder`, with one entry replaced."""
    part = contents = torch.load(saved, weights_only=True)
    *keys, last = where.split(".")
    for key in keys:
        part = part[key]
    part[last] = value
    torch.save(contents, folder / "checkpoint.pt")
    return folder


def test_compressed_records_are_refused(saved, tmp_path):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "packed.pt", "w") as new:
        for name in old.namelist():
            method = zipfile.ZIP_BZIP2 if name.endswith("version") else zipfile.ZIP_STORED
            new.writestr(name, old.read(name), method)
    with refused("not a qrkhs checkpoint"):
        load_policy(tmp_path / "packed.pt")


def test_a_users_own_expanded_state_is_saved_in_full(tmp_path):
    state = {"mask": torch.ones(1, dtype=torch.bool).expand(5 * 10**6), "steps": range(10**12)}
    checkpoint.save(tmp_path / "c.pt", {"config": {}, "spaces": {}, "trainer": state})
    loaded = checkpoint.load(tmp_path / "c.pt")["trainer"]
    assert torch.equal(loaded["mask"], state["mask"]) and loaded["steps"] == state["steps"]
