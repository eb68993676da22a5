"""A setting has one value, whether it comes from a flag, a YAML file or Python."""

import math
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from qrkhs._core import limits, yaml_text
from qrkhs._core.options import checked_options
from qrkhs._core.plain_data import PYTHON_OBJECT, plain
from qrkhs.envs.registry import TASKS
from qrkhs.experiments import cli, flags, resource_report, yaml_files
from qrkhs.experiments.build import build_trainer
from qrkhs.experiments.config import BUILT_IN_TASKS, Config
from qrkhs.modules import make_policy
from qrkhs.trainers import Reinforce
from tests.support import Toy, command, refused

pytestmark = pytest.mark.usefixtures("scratch_folder")

SPELLINGS = {
    **{"inf": math.inf, ".inf": math.inf, "-inf": -math.inf, "nan": math.nan, ".nan": math.nan},
    **{"08": 8, "010": 10, "0x10": 16, "1_000": 1000, "1e5": 1e5, "-1e-3": -0.001},
    **{"9007199254740993": 2**53 + 1, "1:30": "1:30", "2024-01-02": "2024-01-02", "=": "="},
    **{"0.000_1": 0.0001, "1_0.5": 10.5, "2024_01_": "2024_01_", "1__0": "1__0"},
    **{"no": False, "on": True, "null": None, "~": None, "<<": "<<"},
    **{"'08'": "08", '"no"': "no", "'null'": "null", "'inf'": "inf", "''": ""},
    **{"{1: a, '1': b, on: c}": {1: "a", "1": "b", "on": "c"}, "[1, -inf]": [1, -math.inf]},
}
TEXT = st.sampled_from([*SPELLINGS, "", "a:\xa0b", "a\u2028b", "a\t#b"]) | st.text(max_size=6)
SCALARS = st.none() | st.booleans() | st.integers(-(2**130), 2**130) | st.floats() | TEXT
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT | st.integers(), inner),
    max_leaves=6,
)


class Weighted(Reinforce):
    def __init__(self, *args, m=1, M=2, sizes=(1, 2), norm="two", **options):
        super().__init__(*args, **options)
        self.seen = m, M, sizes, norm


def from_flags(*words):
    parser = cli.Parser("train", None)
    parser.add_settings()
    return parser.config(parser.read(words))


def from_file(text, *words):
    Path("c.yaml").write_text(text, encoding="utf-8")
    return from_flags("--config", "c.yaml", *words)


@pytest.mark.parametrize("text", SPELLINGS)
def test_flags_files_and_grids_give_pythons_value(text):
    found = (
        from_flags("--env-options.x", text).env_options["x"],
        from_flags("--env-options", f"{{x: {text}}}").env_options["x"],
        from_file(f"env_options:\n  x: {text}").env_options["x"],
        *flags.read_grid(None, [f"env_options.x={text}"], {})["env_options.x"],
    )
    assert list(map(repr, found)) == [repr(SPELLINGS[text])] * 4


@pytest.mark.parametrize(
    "text", ["", "#f00", "*.txt", "a #b", "C:", "[a-z]+", "!x", "5%", "-", "?"]
)
def test_a_flags_text_stays_text(text):
    assert from_flags("--env-options.x", text).env_options == {"x": text}


@settings(max_examples=60)
@given(
    st.dictionaries(st.sampled_from(["m", "M", "on", "a_b"]), VALUES, min_size=1),
    st.integers(0, 2**128),
    st.booleans(),
)
def test_a_configuration_survives_being_written_and_read(tmp_path_factory, options, seed, as_a_run):
    config = Config(env="Cart-v0", seed=seed, env_options=options)
    text = yaml_text.dump({"format": 2} | config.given(), unicode=as_a_run, compact=as_a_run)
    path = tmp_path_factory.getbasetemp() / "written.yaml"
    path.write_text(text, encoding="utf-8")
    assert repr(Config().updated(yaml_files.read(path))) == repr(config)
    assert repr(yaml.safe_load(text)["env_options"]) == repr(options)


def test_printed_settings_read_back_and_letter_case_is_kept(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Cart-v0", lambda **_: Toy(), max_episode_steps=2)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    text = "{env: Cart-v0, env_options: {m: 1, most-force: 2, track: '08'}}"
    words = "--env-options.M", "3", "--env-options.most_force", "inf", "--seed", str(2**62 + 1)
    Path("c.yaml").write_text(text)
    code, out, err = command("train", "--config", "c.yaml", *words, "--print-config")
    assert code == 0, err
    printed = from_file(out)
    assert printed.env_options == {"m": 1, "track": "08", "M": 3, "most_force": math.inf}
    assert printed.seed == 2**62 + 1


def test_a_users_class_gets_its_options_as_it_declares_them():
    text = f"{{algo: {__name__}.Weighted, algo_options: {{m: 5, SIZES: [3], norm: inf}}}}"
    assert build_trainer(from_file(text, "--algo-options.M", "7")).seen == (5, 7, (3,), "inf")


def test_built_in_parts_ignore_letter_case():
    assert tuple(TASKS.classes) == BUILT_IN_TASKS
    config = from_file("policy_options: {SIGMA: 1}", "--policy-options.sigma", "2")
    assert config.policy_options == {"sigma": 2}
    with refused("Sigma is given twice"):
        build_trainer(from_file("policy_options: {sigma: 1, Sigma: 2}"))


def test_a_flag_replaces_the_files_grid_in_any_spelling():
    in_file = {"LR": [1], "env-options.m": [1], "env_options.M": [2]}
    grid = flags.read_grid(in_file, ["lr=3,4"], {"env_options": {"m": 5}})
    assert grid == {"LR": [3, 4], "env_options.M": [2]}


def test_names_of_folders_and_tables():
    assert from_file("out: 010").out == from_flags("--out", "010").out == "010"
    for name in ("a.npz", "a.CSV", "a.mat"):
        assert Config().updated({"env": name}, Path("tasks")).env == str(Path("tasks", name))


def test_a_commands_own_numbers_are_read_like_settings():
    parser = cli.Parser("evaluate", None)
    parser.add_argument("--seed", type=int)
    assert [parser.read(["--seed", text]).seed for text in ("010", "1e3")] == [10, 1000]
    with refused("--seed"):
        parser.read(["--seed", "1:30"])


def test_text_that_a_release_wrote_without_quotes_stays_text():
    options = {"a": "inf", "b": "08", "c": math.inf, "d": "0x10", "e": 1e-5}
    with pytest.warns(UserWarning, match="is text"):
        config = from_file(yaml.safe_dump({"format": 2, "env_options": options}))
    assert config.env_options == options


def test_python_values_are_stored_unchanged_or_marked():
    assert repr(plain({np.int64(1): np.str_("a"), None: (1,)})) == "{1: 'a', None: [1]}"
    assert plain({"walls": {(0, 1): 5}}) == {"walls": PYTHON_OBJECT}
    with refused("too large"):
        checked_options("run", Config, {"lr": 10**5000})


def chain(line, length):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {line(i)}\n" for i in range(length))


COSTLY = {
    "digits": ("seed: " + "9" * 5000, "digits"),
    "hexadecimal": ("seed: 0x" + "f" * 5000, "digits"),
    "almost a number": ("lr: " + "9" * 10**5 + "x", "must be float"),
    "base 60": ("lr: !!float " + "1:" * 500 + "1", "not readable"),
    "wrong tag": ("lr: !!bool x", "not readable"),
    "aliases as keys": (chain(lambda i: f"{{? [*a{i}, *a{i}] : 1}}", 40), "above the limit"),
    "a list as a key": ("? [1]\n: 1", "a key is a list"),
    "merges": (chain(lambda i: f"{{<<: [*a{i}, *a{i}]}}", 40), "above the limit"),
    "long shared text": (f"a: &a {'x' * 20_000}\nb: [{'*a,' * 1000}]", "above the limit"),
    "deep through aliases": (chain(lambda i: f"[*a{i}]", 100), "levels deep"),
    "circular": ("lr: &a [*a]", "contains itself"),
}


@pytest.mark.parametrize("kind", COSTLY)
def test_a_small_file_cannot_be_costly(kind):
    text, message = COSTLY[kind]
    with refused(message):
        from_file(text)


def test_flags_have_the_limits_of_files():
    with refused("digits"):
        from_flags("--seed", "9" * 5000)
    with refused("levels deep"):
        from_flags("--env-options.x", "[" * 100 + "]" * 100)


def test_merge_keys_may_be_overridden():
    text = "a: {b: &b {<<: {x: 1}, x: 2}}\nc: {<<: *b, y: 3}"
    assert yaml_files.parse(text, "text") == yaml.safe_load(text)


def test_a_needed_budget_beyond_the_limit_is_not_given(control, monkeypatch):
    monkeypatch.setattr("qrkhs.experiments.resources._estimators", lambda algorithm: ["mc"])
    monkeypatch.setattr("qrkhs.experiments.resources.gate_rows", lambda *args: [])
    monkeypatch.setattr("qrkhs.experiments.resources.limits", type("Low", (), {"QUERIES": 200}))
    first = resource_report(control, make_policy("softmax", control), 1e-3, trials=5).measured[0]
    assert 200 < first["guaranteed"] < limits.QUERIES
    assert first["needed"] is None
