"""What the delegate does to its process: memory, threads, forks and crashes. Each test has a process of its own."""

import sys
import textwrap

import numpy as np
import pytest

from bnnconv.graph import Graph, Tensor, write
from runtime import small_models
from runtime.op_cases import model_of
from runtime.test_malformed_ops import CONV, OUTPUT

PRELUDE = """
import os, sys
import numpy as np
from bnnconv.runtime import Interpreter, stock
model = open(sys.argv[1], "rb").read()
x, y = np.load(sys.argv[2]).values()
def resident_bytes():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
"""


@pytest.fixture
def python(run, root, tmp_path):
    """Runs code after PRELUDE, here or on a board."""

    def run_code(code, model=None, launch=None):
        x = small_models.images(1, 24, 24)
        np.savez(tmp_path / "data.npz", x, small_models.expected(x))
        (tmp_path / "model.tflite").write_bytes(model or small_models.network_file((None, 24, 24)))
        arguments = ["-c", PRELUDE + textwrap.dedent(code), tmp_path / "model.tflite", tmp_path / "data.npz"]
        return launch(*arguments) if launch else run(sys.executable, *arguments, PYTHONPATH=root / "converter")

    return run_code


@pytest.mark.parametrize(
    ("step", "count"),
    [
        ("interpreter.invoke()", 10_000),
        ("Interpreter(model, num_threads=2).predict(x)", 500),
        ("interpreter.predict(np.repeat(x, 1 + i % 2, axis=0), batch_size=2)", 500),
    ],
)
def test_memory_does_not_grow(python, step, count):
    growth = python(f"""
        interpreter = Interpreter(model, num_threads=2)
        interpreter.predict(x)
        for i in range(500 + {count}):
            if i == 500:  # Python's own caches fill first
                before = resident_bytes()
            {step}
        print(resident_bytes() - before)
    """)
    assert int(growth) < 200_000


def test_layers_reuse_each_others_memory(python):
    y = x = Tensor("x", np.float32, (1, 80, 80, small_models.CHANNELS))  # a megabyte
    for _ in range(20):
        y = small_models.network(y)
    code = """
        before = resident_bytes()
        interpreter = Interpreter(model)
        interpreter.invoke()
        print(resident_bytes() - before)
    """
    assert int(python(code, write(Graph([x], [y])))) < 20e6


@pytest.mark.parametrize("threads", [1, 4])
def test_threads_follow_num_threads_and_end_with_the_interpreter(python, threads):
    counts = python(f"""
        import time
        def count():
            return len(os.listdir("/proc/self/task"))
        before = count()
        no_xnnpack = stock.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
        interpreter = Interpreter(model, {threads}, experimental_op_resolver_type=no_xnnpack)
        interpreter.predict(x)
        during = count()
        del interpreter
        for _ in range(100):  # a thread is listed for a moment after it is joined
            time.sleep(0.01 * (count() > before))
        print(during - before, count() - before)
    """)
    assert counts.split() == [str(threads - 1), "0"]


def test_our_threads_survive_a_fork(python):
    status = python("""
        import bnnconv, signal
        no_xnnpack = stock.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
        options = {"experimental_op_resolver_type": no_xnnpack, "experimental_delegates": [bnnconv.load_delegate()]}
        used, unused = (stock.Interpreter(model_content=model, num_threads=3, **options) for _ in range(2))
        def is_right():
            used.set_tensor(0, x)
            used.invoke()
            return (used.get_tensor(used.get_output_details()[0]["index"]) == y).all()
        used.allocate_tensors(), unused.allocate_tensors(), is_right()
        if os.fork() == 0:
            signal.alarm(60)
            same = is_right()
            del used, unused
            os._exit(0 if same else 1)
        print(os.wait()[1], is_right())
    """)
    assert status.split() == ["0", "True"]


def test_an_interpreter_works_after_a_fork(python):
    status = python("""
        import signal
        predicting, invoking, unused = (Interpreter(model, 4) for _ in range(3))
        for each in (predicting, invoking, unused):
            each.predict(x.repeat(2, axis=0), batch_size=2)
        if os.fork() == 0:
            signal.alarm(60)
            invoking.invoke()
            output = invoking.get_tensor(invoking.get_output_details()[0]["index"])
            same = len(output) == 2 and (output == y).all() and (predicting.predict(x) == y).all()
            del predicting, invoking, unused, each
            os._exit(0 if same else 1)
        print(os.wait()[1], (predicting.predict(x) == y).all())
    """)
    assert status.split() == ["0", "True"]


def test_a_file_with_random_damage_runs_or_is_refused(python):
    code = """
        rng, outcomes = np.random.default_rng(0), set()
        for _ in range(1500):
            damaged = np.frombuffer(model, np.uint8).copy()
            damaged[rng.integers(len(model), size=2)] = rng.choice([0, 1, 2, 127, 255, rng.integers(256)], 2)
            try:
                Interpreter(damaged.tobytes()).predict(np.zeros((1, 4, 4, 2), np.int32))
                outcomes.add("ran")
            except ValueError:
                outcomes.add("refused")
        print(*sorted(outcomes))
    """
    assert python(code, model_of(CONV.op(OUTPUT))).split() == ["ran", "refused"]


# Of the stock runtimes, only the 32-bit Pi's exports the resolver's AddCustom, which a C++ program would call.
def test_a_model_runs_through_the_registrations(python, pi_python):
    code = """
        import bnnconv, ctypes, itertools
        ours = ctypes.CDLL(bnnconv.library_path())
        ours.bnnconv_op_name.restype = ours.bnnconv_op_registration.restype = ctypes.c_void_p
        runtime = ctypes.CDLL(stock._interpreter_wrapper.__file__)
        add_custom = runtime._ZN6tflite17MutableOpResolver9AddCustomEPKcPK18TfLiteRegistrationi

        def register(resolver):
            for name in itertools.takewhile(bool, map(ours.bnnconv_op_name, itertools.count())):
                registration = ours.bnnconv_op_registration(ctypes.c_void_p(name))
                add_custom(*map(ctypes.c_void_p, (resolver, name, registration)), 1)

        interpreter = stock.InterpreterWithCustomOps([register], model_content=model, num_threads=2)
        for samples in (1, 3):
            interpreter.resize_tensor_input(0, (samples, *x.shape[1:]))
            interpreter.allocate_tensors()
            interpreter.set_tensor(0, x.repeat(samples, axis=0))
            interpreter.invoke()
            print((interpreter.get_tensor(interpreter.get_output_details()[0]["index"]) == y).all(axis=(1, 2, 3)).sum())
    """
    assert python(code, launch=lambda *arguments: pi_python("pi-32bit", *arguments)).split() == ["1", "3"]
