import os

import pytest
import torch
from hypothesis import settings

from qrkhs.envs import make_env

# Two test workers share two cores, with the commands that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def control():
    return make_env("state-control")


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
