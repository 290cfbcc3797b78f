"""Every kernel of every instruction set equals the NumPy reference, in the stock interpreter."""

import sys

import pytest

from bnnconv.runtime import library_path
from runtime.stored_cases import RUN_CASES, check_report, host_instruction_sets


def test_on_this_machine(run, root, case_files):
    printed = run(sys.executable, RUN_CASES, library_path(), *case_files, PYTHONPATH=root / "converter")
    check_report(printed, case_files, host_instruction_sets())


# Emulation is slow, so each board takes a part of the cases. Every board can run every kernel of its build.
@pytest.mark.parametrize(
    ("board", "machine", "part"),
    [("pi3", "aarch64", slice(0, 4)), ("pi5", "aarch64", slice(4, 10)), ("pi-32bit", "armv7l", slice(10, 18))],
)
def test_on_an_emulated_pi(pi_python, library_for, case_files, board, machine, part):
    printed = pi_python(board, RUN_CASES, library_for(machine), *case_files[part])
    check_report(printed, case_files[part], {"portable", "neon"})
