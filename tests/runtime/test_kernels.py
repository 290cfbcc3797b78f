"""Every kernel of every instruction set equals the NumPy reference, in the stock interpreter."""

import sys

import pytest

from runtime.stored_cases import RUN_CASES, STORED_FILES, check_report, host_instruction_sets


def test_on_this_machine(run, root, case_files):
    files = case_files + STORED_FILES
    check_report(run(sys.executable, RUN_CASES, *files, PYTHONPATH=root / "converter"), files, host_instruction_sets())


# Emulation is slow, so each board takes a part of the cases. Each core picks inner loops of its own.
PARTS = {"pi3": slice(0, 3), "pi4": slice(11, 14), "pi5": slice(3, 6), "pi-32bit": slice(6, 11)}


@pytest.mark.parametrize("board", PARTS)
def test_on_an_emulated_pi(pi_python, case_files, board):
    files = case_files[PARTS[board]] + STORED_FILES
    check_report(pi_python(board, RUN_CASES, *files), files, {"portable", "neon"})
