import contextlib
import io
import math
import warnings

import pytest
import torch
from openqasm3._antlr.qasm3Lexer import qasm3Lexer
from qiskit import qasm3
from qiskit.quantum_info import Statevector

from qrkhs.circuits import Circuit, draw, phase_estimation, to_qasm
from tests.support import close, refused

KEYWORDS = [word.strip("'") for word in qasm3Lexer.literalNames if word.strip("'").isalpha()]
BUILT_IN = ["U", "true", "false", "pragma", "pi", "π", "τ", "ℇ", "euler", "sin", "sizeof"]


def test_no_word_of_the_language_is_declared_as_a_register():
    names = {*KEYWORDS, *BUILT_IN, *(gate.name for gate in qasm3.STDGATES_INC_GATES)}
    circuit = Circuit(**dict.fromkeys(sorted(names), 1))
    assert qasm3.loads(to_qasm(circuit)).num_qubits == len(names)


@pytest.mark.parametrize(
    "names",
    [
        ["x", "x_", "x__", "self"],
        ["a b", "a-b", "a_b", "1st", "q1st", "", "$0"],
        ["θ", "φ", "theta", "状態", "é", "e", "a;\n// b"],
        ["A", "esc_A", "_", "__"],
    ],
)
def test_any_names_export_to_the_same_state(names):
    circuit, expected = Circuit(**dict.fromkeys(names, 1)), torch.ones(1)
    for angle, name in enumerate(names, 1):
        circuit = circuit.ry(circuit[name][0], angle)
        expected = torch.kron(expected, torch.tensor([math.cos(angle / 2), math.sin(angle / 2)]))
    source = to_qasm(circuit)
    assert source.isascii()
    close(Statevector(qasm3.loads(source)).data.real, expected, 1e-6)


def test_a_legal_name_is_kept_even_where_a_renamed_one_would_take_it():
    assert "qubit[2] x_;\nqubit[1] x__;" in to_qasm(Circuit(x=1, x_=2))


def test_an_angle_that_is_not_a_number_is_refused():
    with refused("NaN or infinite"):
        to_qasm(Circuit(a=1).ry(("a", 0), math.nan))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932"])
def test_a_drawing_keeps_its_columns_on_a_console_that_is_not_unicode(encoding):
    circuit = phase_estimation(Circuit(flag=1).ry(("flag", 0), math.pi / 2), 2)
    usual = draw(circuit)
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)),
    ):
        warnings.simplefilter("error", RuntimeWarning)
        plain = draw(circuit)
        print(draw(Circuit(ψ=1).h(("ψ", 0))))
    assert "Ry(π/2)" in usual and "Ry(pi/2)" in plain
    assert plain.isascii() and "\\" not in plain
    bars = [
        [[i for i, c in enumerate(line) if c in marks] for line in text.splitlines()]
        for text, marks in ((usual, "│├┤"), (plain, "|"))
    ]
    assert bars[0] == bars[1]
