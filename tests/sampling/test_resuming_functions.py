import os
import subprocess
import sys
import threading

import casadi as ca
import numpy as np
import pytest

from surrogate import BlackBox, InputError, Runner, Submodel, generate
from surrogate.engines.simulators.execution.simulator import InProcessSimulator
from surrogate.engines.simulators.fingerprint.journal_key import journal_key
from surrogate.engines.simulators.fingerprint.object_snapshot import snapshot_of
from surrogate.sampling.journal import Journal
from surrogate.sampling.solution_cache import memory_of

AWKWARD = """
import abc, collections, dataclasses, enum, functools, hashlib, logging, pathlib, random, sqlite3
import subprocess, sys, tempfile, threading, time, typing
import casadi, numpy
from surrogate.engines.simulators.fingerprint.object_snapshot import snapshot_of

class Phase(enum.Enum):
    GAS, LIQUID, SOLID = 1, 2, 3
class Unit(abc.ABC):
    def __init__(self, name): self.name, self.me = name, {self}
@dataclasses.dataclass(frozen=True)
class Stream:
    flow: float = 1.0
    parts: frozenset = frozenset("abcdef")
class Point(typing.NamedTuple):
    x: float
@functools.cache
def cached(x): return x in {"u", "d", "T", "p"}

x, scratch = casadi.SX.sym("x"), tempfile.TemporaryDirectory()
things = [
    set(Phase), {Unit(n) for n in "abcdef"}, Stream(), Point(1), cached, {k: 1 for k in {*"abcd"}},
    {frozenset("ab"), frozenset("cd"), frozenset("ef")}, collections.Counter(set("abcdef")),
    threading.Lock(), threading.current_thread(), sqlite3.connect(":memory:"), sys.stdout,
    logging.getLogger("a"), random.Random(), numpy.random.default_rng(), time.time(), object(),
    scratch, pathlib.Path(scratch.name, "in.txt"), subprocess.Popen(["true"]), numpy.ones(999),
    casadi.Function("f", [x], [x**2]), functools.partial(cached, 1), (k for k in "ab"),
]
for thing in things:
    entries = repr(sorted(snapshot_of(lambda: thing).items()))
    print(type(thing), hashlib.sha256(entries.encode()).hexdigest())
"""


def test_a_snapshot_is_the_same_in_another_process():
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", AWKWARD], env=os.environ | {"PYTHONHASHSEED": seed}, text=True
        ).splitlines()
        for seed in "12"
    )
    assert len(first) == 24 and first == second


class Holder:
    def __init__(self, value):
        self.lock, self.value = threading.Lock(), value

    def __getstate__(self):
        raise TypeError("holds a licence")


def with_class_attribute(k):
    class Constants:
        value = k

    return Constants


@pytest.mark.parametrize(
    "wrap",
    [
        str,
        Holder,
        with_class_attribute,
        lambda k: {"a", f"b{k}"},
        lambda k: {(1, k): 0},
        lambda k: np.r_[np.zeros(999), k],
        lambda k: [0.0] * 999 + [k],
        lambda k: ca.DM([k]),
        lambda k: lambda v, k=k: k,
        lambda k: eval(f"lambda v: {k}"),
    ],
)
def test_a_snapshot_sees_a_changed_value(wrap):
    assert snapshot_of(wrap(1)) == snapshot_of(wrap(1)) != snapshot_of(wrap(2))


class Column:
    """It has the usual kinds of working state, with parameters beside and inside them."""

    def __init__(self):
        self.settings, self.vector = {"k": 1.0}, np.array([0.0, 1.0])
        self.calls, self.log, self.cache, self.active, self.session = 0, [], {}, None, None

    def __call__(self, v):
        self.calls += 1
        self.log.append(v)
        self.settings.update(v)
        self.vector[0] = self.cache[v["d"]] = v["d"]
        self.active, self.session = self.settings, threading.Lock()
        return {"y": v["d"] + self.settings["k"] * self.vector[1] * max(v["d"] - 3, 0)}


def box(simulator):
    m = BlackBox("m", simulator)
    m.disturbance("d", nominal=1, bounds=(0, 4))
    m.output("y")
    return m


def runs_of(column, journal):
    before = column.calls
    generate(box(column), validation=0, runner=Runner(journal=journal))
    return column.calls - before


def test_working_state_does_not_stop_a_simulator_resuming(tmp_path):
    column = Column()
    assert runs_of(column, tmp_path / "j") > 2
    assert runs_of(column, tmp_path / "j") == runs_of(Column(), tmp_path / "j") == 2


def key_after_runs(function, journal):
    simulator, memory = InProcessSimulator(function), memory_of(Journal(journal))
    key = journal_key(b"", simulator, memory)
    for d in range(5):
        simulator({"d": float(d)})
    assert journal_key(b"", simulator, memory) == key
    return key


def test_a_parameter_beside_working_state_still_counts(tmp_path):
    column = Column()
    keys = [key_after_runs(column, tmp_path / "j")]
    column.settings["k"] = 2.0
    keys.append(key_after_runs(column, tmp_path / "j"))
    column.vector[1] = 2.0
    keys.append(key_after_runs(column, tmp_path / "j"))
    assert len(set(keys)) == 3
    assert key_after_runs(Column(), tmp_path / "j") == keys[0]


def test_the_key_of_the_release_serves_the_first_version_that_finds_it(tmp_path):
    def simulator(fluid, lock=threading.Lock()):  # noqa: B008
        return InProcessSimulator(lambda v: {"y": len(fluid) + lock.locked()})

    memory, old = memory_of(Journal(tmp_path / "j")), simulator("water").fingerprint()
    memory(old)[b"point"] = np.ones(2)
    assert simulator("air").fingerprint() == old
    keys = [journal_key(b"", simulator(fluid), memory) for fluid in ("water", "air", "water")]
    assert [key == old for key in keys] == [True, False, True]


class Twice(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("twice", {"enable_fd": True})

    def eval(self, arguments):
        return [2 * arguments[0]]


class OnlyHere:
    def __reduce__(self):
        return open, ("/no/such/deck",)


def test_a_model_that_dask_cannot_send_is_explained():
    distributed = pytest.importorskip("distributed")
    twice, equations, lock, deck = Twice(), Submodel("m"), threading.Lock(), OnlyHere()
    equations.output("y", twice(equations.disturbance("d", nominal=1, bounds=(0, 2))))
    models = {
        "casadi.Callback": equations,
        "cannot be sent.*lock": box(lambda v: {"y": v["d"] + lock.locked()}),
        "cannot be loaded.*deck": box(lambda v: {"y": v["d"] + bool(deck)}),
    }
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        Runner(scheduler=cluster.scheduler_address) as runner,
    ):
        for message, model in models.items():
            with pytest.raises(InputError, match=message):
                generate(model, runner=runner, validation=0)
