"""Lists of transitions, and arrays from MATLAB, against value iteration on plain rows."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

from qrkhs._core.errors import InputWarning
from qrkhs.envs import TabularMDP, make_env
from qrkhs.envs.tabular.npz import write_npz
from qrkhs.modules import make_policy
from tests.support import close, command, refused, seeded

pytestmark = pytest.mark.filterwarnings("error::qrkhs._core.errors.InputWarning")

HEADER = "state,action,next state,probability,reward\n"
ROWS = [(0, 0, 0, 0.25, 1250), (0, 0, 1, 0.75, -1.5), (0, 1, 2, 1, 3), (1, 1, 0, 1, -2)]
BODY = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
TEXT = HEADER + BODY
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def best_values(rows):
    """Return the optimal value over 4 steps, at γ = 0.9, of each state that has rows."""
    values = {}
    for _ in range(4):
        q = {}
        for state, action, after, prob, reward in rows:
            gain = prob * (reward + 0.9 * values.get(after, 0))
            q[state, action] = q.get((state, action), 0) + gain
        values = {state: max(v for (s, _), v in q.items() if s == state) for state, _ in q}
    return values


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "task.CSV").write_bytes(text if isinstance(text, bytes) else text.encode())
        return make_env(tmp_path / "task.CSV", horizon=4, **options)

    return read


@given(
    seed=st.integers(0, 2**32),
    state_names=st.sampled_from([range(5), range(1, 6), ["é", "a, b", 'c "d"', "e;f", "7"]]),
    action_names=st.sampled_from([range(3), range(1, 4), ["up", "down", "停"]]),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_random_table_survives_being_written_and_read(
    tmp_path_factory, seed, state_names, action_names, delimiter, mark, encoding
):
    random, rows = np.random.default_rng(seed), []
    moves, pay = np.zeros((5, 3, 5)), np.full((5, 3), -np.inf)
    for s, a in np.ndindex(5, 3):
        if a == s % 3 or random.random() < 0.6:
            pay[s, a] = 0
            for prob in random.dirichlet(np.ones(random.integers(1, 5))):
                after, reward = random.integers(5), random.normal() * 10.0 ** random.integers(-6, 5)
                moves[s, a, after] += prob
                pay[s, a] += prob * reward
                rows.append((state_names[s], action_names[a], state_names[after], prob, reward))
    cells = [[*row[:3], *(str(x).replace(".", mark) for x in row[3:])] for row in rows]
    random.shuffle(cells)
    path, order = tmp_path_factory.getbasetemp() / "random.csv", random.permutation(5)
    with path.open("w", encoding=encoding, newline="") as file:
        lines = [HEADER.strip().split(","), *cells]
        csv.writer(file, delimiter=delimiter).writerows([line[i] for i in order] for line in lines)

    env = make_env(path, horizon=4)
    states = [list(map(str, env.state_names)).index(str(name)) for name in state_names]
    actions = [env.action_names.index(name) for name in action_names]
    close(env.transitions[states][:, actions][..., states], moves)
    close(env.rewards[states][:, actions], pay)
    close(env.optimal_value(), np.mean(list(best_values(rows).values())))


FORMS = {
    "CRAAM": '"idstatefrom","idaction","idstateto","probability","reward"\n' + BODY,
    "short headings": "# S, A, S', P, R\n" + BODY,
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "old Mac": TEXT.replace("\n", "\r"),
    "title and gaps": 'My "task, 2\n\n' + TEXT.replace("\n", ",,\n,,,,,,\n\n# a note\n"),
    "Excel's hint": "sep=;\n" + GERMAN.replace("1250", "1.250"),
    "thousands": TEXT.replace("1250", '"1,250"'),
    "French": GERMAN.replace("1250", "1\u202f250,0").replace("0,25", "25\xa0%").replace("-", "−"),
    "fractions": TEXT.replace("0.25", "1/4").replace("-1.5", "-3 / 2"),
    "padded quotes": "".join(' "' + x.replace(",", '" , "') + '" \n' for x in TEXT.splitlines()),
    "floats": HEADER + "".join(",".join(f"{x:.18e}" for x in row) + "\n" for row in ROWS),
    "1.0 in one column": TEXT.replace("0,0,1,", "0,0,1.0,"),
    "row numbers": "," + HEADER + "".join(f"{i},{x}\n" for i, x in enumerate(BODY.split())),
    "-inf": TEXT + "1,0,0,1,-Inf\n0,1,0,0,-inf\n",
    "a named end": TEXT.replace("0,1,2,", "0,1,end,"),
    "an end without a state": TEXT.replace("0,1,2,", "0,1,-1,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_forms_that_programs_save(read, form):
    env = read(FORMS[form])
    assert env.state_names[:2] == env.action_names == [0, 1]
    close(env.rewards[:2], [[311.375, 3], [-np.inf, -2]])
    close(env.optimal_value(), np.mean(list(best_values(ROWS).values())))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (BODY, "begins '0,0,0,0.25,1250'; it needs a header"),
        (HEADER, "no rows"),
        (b"PK\x03\x04\0\0", "not a text file"),
        ("2,0,0,1,1\n" + TEXT, "line 1: a row is above the header"),
        (TEXT.replace("reward", "cost"), "no column gives the reward, and 'cost' is not under"),
        (TEXT.replace("reward", "reward,R"), "both 'reward' and 'R'"),
        (TEXT.replace("-1.5", "-1,5"), "line 3: '5' is in a column without a heading"),
        (TEXT.replace(",3", ","), "line 4: the reward '' is empty"),
        (TEXT.replace("0.25", "04-Jan"), "line 2: the probability '04-Jan' is not a number"),
        *((TEXT.replace("-2", x), f"line 5: the reward '{x}'") for x in ("nan", "1e999", "1/0")),
        (TEXT.replace("0.25", "25"), "line 2: the probability '25' is not between"),
        (TEXT.replace("0.25", "0.5"), "line 2: .* state '0' and action '0' sums to 1.25"),
        (TEXT.replace(",3", ',"3'), "line 4: .* quotes"),
        (HEADER.replace(",", ";") + "0;0;0;1;1.250", "line 2: .* may be 1.25 or 1250"),
        (HEADER + "0,0,00,1,1", "line 2: the next state '00' may or may not be '0'"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, message):
    with refused(message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("reward", "reward,Done"), "column 'Done' is not understood"),
        ("Discount,0.99\n" + TEXT, "mentions 'Discount'"),
        ((HEADER + "é,a,è,1,1").encode("cp1252"), "not UTF-8"),
        (HEADER + "low,a,Low,1,1", "line 2: .* 'Low' is taken to differ from 'low'"),
        (HEADER + "10,a,2000,1,1", "skip most numbers from 10 to 2000"),
    ],
)
def test_what_may_surprise_is_named(read, text, message):
    with pytest.warns(InputWarning, match=message):
        read(text)


def test_rounded_probabilities_and_repeated_next_states(read):
    env = read(HEADER + "a,x,a,0.333,0\na,x,a,0.333,3\na,x,a,0.333,6")
    close(env.rewards, [[3]])
    assert env.rollout([[1.0]], 50, seeded(0)).rewards.unique().tolist() == [0, 3, 6]


def test_names_that_look_the_same_are_the_same(read):
    assert read(HEADER + "caf\xe9,a,\u200bcafe\u0301 ,1,1").state_names == ["café"]


def test_the_start(read):
    text, values = HEADER + "1,a,2,1,5\n2,a,end,1,1\n", np.array([5.9, 1])
    for initial, probs in [
        (None, [0.5, 0.5]),
        (1, [1, 0]),
        ("2", [0, 1]),
        ({"1": 0.25, 2: 0.75}, [0.25, 0.75]),
        ([0.1, 0.9, 0], [0.1, 0.9]),
    ]:
        close(read(text, initial=initial).optimal_value(), values @ probs)
    with refused("no state 0; its states include 1, 2, 'end'"):
        read(text, initial=0)
    with refused("'start'.*initial"):
        read(text, start=1)


def test_numbers_and_unavailable_actions_reach_the_policy_and_the_stored_copy(read, tmp_path):
    env = read(HEADER + "1,3,2,1,-1\n2,1,4,1,-2\n4,3,5,1,-3\n")
    assert (env.state_names, env.action_names) == ([1, 2, 3, 4, 5], [1, 2, 3])
    with (tmp_path / "copy.npz").open("wb") as file:
        write_npz(env, file)
    for task in env, make_env(tmp_path / "copy.npz"):
        close(task.optimal_value(), (-5.23 - 4.7 - 3) / 3)
        policy = make_policy("softmax", task)
        assert [policy.act(state) for state in (1, 2, 4)] == [3, 1, 3]


@pytest.mark.usefixtures("scratch_folder")
def test_a_run_outlives_its_file(read, tmp_path):
    read(TEXT)
    flags = "--env task.CSV --env-options.initial 1 --horizon 4 --algo reinforce --estimator exact"
    assert command("train", *flags.split(), "--iterations", 1, "--out", "run")[0] == 0
    (tmp_path / "task.CSV").unlink()
    close(make_env("run/env.npz").optimal_value(), best_values(ROWS)[1])
    assert command("evaluate", "run")[0] == 0


def test_matlab_files(tmp_path):
    arrays = {"transitions": np.eye(2)[:, None], "rewards": [1, 3], "initial": [0, 1]}
    mat, npz = tmp_path / "task.mat", tmp_path / "task.npz"
    io.savemat(mat, arrays | {"gamma": 0.5, "horizon": 2.0})
    with refused("numpy.savez.*loadmat"):
        make_env(mat)
    np.savez(npz, **io.loadmat(mat))
    assert make_env(npz).optimal_value() == 4.5
    np.savez(npz, **io.loadmat(mat) | {"transitions": sparse.eye_array(2)})
    with refused("pass sparse matrices"):
        make_env(npz)


@pytest.mark.parametrize("names", [["1,0", "1,1", "1,10"], ["s_1_11", "s_11_1", "s 1 1 1"]])
def test_the_coordinates_of_a_grid_are_names(read, names):
    env = read(HEADER + "".join(f'"{name}",go,"{name}",1,{r}\n' for r, name in enumerate(names)))
    assert env.state_names == names
    close(env.rewards[:, 0], [0, 1, 2])


def test_small_probabilities_may_have_been_rounded_to_zero():
    row = np.array([0.9984, *[0.0004] * 4]).round(3)
    env = TabularMDP(np.tile(row, (5, 1, 1)), np.ones(5), row)
    close(env.transitions[:, 0, 0], np.ones(5))
    with refused("sums to 0.99;"):
        TabularMDP(np.tile(row, (5, 1, 1)), np.ones(5), [0.99, 0, 0, 0, 0])


def test_make_env_takes_the_numbers_of_loadmat():
    env = make_env("state-control", gamma=np.array([[0.5]]), horizon=np.array([[2.0]]))
    assert (env.gamma, env.horizon) == (0.5, 2)
