"""The README, the docs and the examples run as written."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from qrkhs.trainers import CQRNAC, GrowCentres, LearnKernel
from tests.support import command

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


pytestmark = pytest.mark.usefixtures("scratch_folder")


def blocks(page):
    return re.findall(r"```(python|bash|yaml)\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_in_a_page_runs(page):
    names = {"__name__": "page"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "yaml":
            Path("page.yaml").write_text(code)
            assert command("train", "--config", "page.yaml", "--print-config")[0] == 0
        else:
            for line in code.splitlines():
                status, _, err = command(*shlex.split(line.removeprefix("python -m qrkhs.")))
                assert status == 0, err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests


def test_every_logged_metric_is_explained():
    trainer = CQRNAC("state-control", callbacks=[GrowCentres(), LearnKernel(1)])
    trainer.fit(1)
    explained = (ROOT / "docs/metrics.md").read_text()
    assert [name for name in trainer.metrics if f"`{name}`" not in explained] == ["iteration"]


def test_the_custom_trainer(capsys, monkeypatch):
    runpy.run_path(str(ROOT / "examples/custom_trainer.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[1]) > 0.99 * 1.37640625
    monkeypatch.syspath_prepend(ROOT)
    flags = ["--algo", "examples.custom_trainer.EntropyReinforce", "--algo-options.bonus", 0.2]
    assert command("train", *flags, "--iterations", 2, "--out", "run")[0] == 0
    assert "policy/entropy" in Path("run/metrics.csv").read_text()
    assert "bonus: 0.2" in Path("run/config.yaml").read_text()


def test_the_papers_experiment(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", "--iterations", "4", "--seeds", "2", "--out", "paper"])
    runpy.run_path(str(ROOT / "examples/paper_experiment.py"), run_name="__main__")
    found = re.search(r"probability, high: (\S+) ± (\S+)", capsys.readouterr().out)
    assert float(found[1]) - 2 * float(found[2]) > 0.6775  # the uniform policy's value
    assert Path("paper/paper_experiment.png").exists()
