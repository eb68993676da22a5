import pytest

from qrkhs.experiments import cluster
from qrkhs.experiments.sweeps import workers
from tests.experiments.stand_in_ray import StandInRay
from tests.support import command, refused


@pytest.mark.parametrize("address", [None, "", "local", " LOCAL", "local://", "auto"])
def test_no_address_makes_us_start_a_ray(address, monkeypatch, capsys):
    monkeypatch.setenv("RAY_ADDRESS", "local")
    assert cluster.Workers.chosen(2, 1, "ray", address) == cluster.Workers(2, 1, None)
    assert "this machine's cores" in capsys.readouterr().err


@pytest.mark.parametrize("address", ["auto", "localhost:6379", "ray://head:10001"])
def test_the_address_of_a_running_cluster_is_kept(address, monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    assert cluster.Workers.chosen(None, 1, "ray", address).address == address


def test_a_run_on_cuda_asks_for_a_gpu(monkeypatch, scratch_folder):
    ray = StandInRay.installed(monkeypatch, gpus=1)
    monkeypatch.setattr(workers, "run_job", lambda *args: "not run")
    flags = ["--backend", "ray", "--address", "head:1", "--threads", 3, "--out", "s"]
    command("sweep", "--grid", "device=cpu,cuda", *flags)
    assert sorted(ray.requests) == [(3, 0), (3, 1)]


def test_what_a_cluster_cannot_do_is_said(monkeypatch, capsys):
    ray = StandInRay.installed(monkeypatch)
    cluster.task_resources(ray, "cuda", 1)
    assert "has no GPU" in capsys.readouterr().err
    with refused("use --device cuda"):
        cluster.task_resources(ray, "cuda:1", 1)
    with refused("cannot reach Ray"), cluster.joined("nowhere:1"):
        pass


def test_the_callers_own_connection_stays_open(monkeypatch):
    ray = StandInRay.installed(monkeypatch)
    ray.init("head:1", None)
    with cluster.joined("auto"):
        pass
    assert (ray.addresses, ray.is_initialized()) == (["head:1"], True)
