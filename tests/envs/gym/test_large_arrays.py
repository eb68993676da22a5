"""Copies of an environment hold its large arrays once, and still do not disturb each other."""

import tempfile
import tracemalloc

import gymnasium
import numpy as np
import pytest
import torch

from qrkhs.envs.gym import ids, large_arrays
from qrkhs.envs.gym.copies import EnvFactory
from qrkhs.envs.gym.object_graph import fingerprint
from tests.support import Toy

SIZE = 2**17  # 1 MiB of float64


@pytest.fixture(autouse=True)
def small_files(monkeypatch, tmp_path):
    monkeypatch.setattr(large_arrays, "_WORTH_A_FILE", 1)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield
    assert not list(tmp_path.glob("qrkhs-*"))


def holding(**attributes):
    env = Toy()
    vars(env).update(attributes)
    return env


def ramp(writable=True):
    array = np.arange(SIZE, dtype=np.float64)
    array.flags.writeable = writable
    return array


def peak_mebibytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rebuilt", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        ramp,
        lambda: ramp(writable=False),
        lambda: ramp().reshape(4, -1).T,
        lambda: ramp().reshape(4, -1)[:, 1:],
        lambda: torch.from_numpy(ramp()),
    ],
)
def test_many_copies_take_the_memory_of_a_few(make, rebuilt):
    def construct():
        return holding(data={"prices": [make()]})

    factory = EnvFactory(construct if rebuilt else construct())
    envs, peak = peak_mebibytes(lambda: factory.make(16))
    assert peak < 8
    arrays, expected = [env.data["prices"][0] for env in (factory.original, *envs)], make()
    assert all(type(a) is type(expected) and (a == expected).all() for a in arrays)
    if np.asarray(expected).flags.writeable:
        for number, array in enumerate(arrays):
            array[-1] = number
        assert [array[-1].min() for array in arrays] == list(range(17))


def test_an_array_given_to_gymnasium_make_is_not_copied_with_the_wrappers_specs():
    spec = gymnasium.envs.registration.EnvSpec("Prices-v0", holding, max_episode_steps=5)
    env = gymnasium.make(spec, data=ramp())
    assert env.spec.kwargs["data"].shape == (SIZE,)
    assert peak_mebibytes(lambda: EnvFactory(env).make(16))[1] < 8


def test_an_array_among_the_arguments_of_a_registered_id_is_held_once():
    spec = gymnasium.envs.registration.EnvSpec("Prices-v0", holding, kwargs={"data": ramp()})
    factory = EnvFactory(lambda: gymnasium.make(spec))
    envs, peak = peak_mebibytes(lambda: factory.make(16))
    assert peak < 8
    envs[1].unwrapped.data[0] = 5
    assert [env.unwrapped.data[0] for env in envs[:3]] == [spec.kwargs["data"][0], 5, 0]


def test_no_file_is_written_for_an_array_that_new_instances_share_already(monkeypatch):
    monkeypatch.setattr(tempfile, "NamedTemporaryFile", lambda **_: pytest.fail("a file"))
    data = ramp()
    assert all(env.data is data for env in EnvFactory(lambda: holding(data=data)).make(3))


def test_a_copy_of_a_mapped_file_keeps_its_type_and_leaves_the_file_alone(tmp_path):
    np.save(tmp_path / "data.npy", ramp())
    env, _ = EnvFactory(holding(data=np.load(tmp_path / "data.npy", "r+"))).make(2)
    env.data[0] = 5
    env.data.flush()
    assert np.load(tmp_path / "data.npy")[0] == 0


def test_new_instances_keep_their_own_values_and_the_links_between_their_arrays():
    numbers = iter(range(9))

    def construct():
        viewed, enclosed, tensor = ramp(), ramp(), torch.zeros(SIZE)
        links = {
            "view": np.broadcast_to(viewed, SIZE),
            "read": lambda: enclosed[0],
            "part": tensor[:2],
        }
        own = ramp() + next(numbers)
        return holding(own=own, viewed=viewed, enclosed=enclosed, tensor=tensor, **links)

    for number, env in enumerate(EnvFactory(construct).make(3), 1):
        env.viewed[0] = env.enclosed[0] = env.tensor[0] = number
        assert env.own[0] == env.view[0] == env.read() == env.part[0] == number


def test_arrays_are_copied_if_there_is_no_room_for_a_file(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    first, second = EnvFactory(holding(data=ramp())).make(2)
    assert (first.data == ramp()).all() and not np.shares_memory(first.data, second.data)


def test_a_fingerprint_reads_every_entry_without_copying_the_array():
    array = np.zeros((8, SIZE))
    for node in (array, array.T, torch.from_numpy(array)):
        before, peak = peak_mebibytes(lambda node=node: fingerprint(node))
        array[-1, -1] += 1
        assert peak < 4 and fingerprint(node) != before
    first, second = (np.broadcast_to(value, (10**6, 10**6)) for value in (1.0, 2.0))
    assert fingerprint(first) != fingerprint(second)
    shape = 10**6, 10**6
    first, second = (
        torch.sparse_coo_tensor([[0], [column]], [1.0], shape, check_invariants=True)
        for column in (1, 2)
    )
    assert fingerprint(first) != fingerprint(second)


@pytest.mark.parametrize(("size", "rebuilds"), [(1, 20), (2**40, 1)])
def test_the_number_of_rebuilds_depends_on_size_alone(size, rebuilds):
    data, made = np.broadcast_to(0.0, size), []

    def rebuild() -> gymnasium.Env:
        made.append(holding(data=data))
        return made[-1]

    assert ids.varying_attribute(holding(data=data), rebuild) is None
    assert len(made) == rebuilds
