"""The key under which a journal keeps a simulator's runs."""

import hashlib

import numpy as np

from surrogate.engines.engine import Memory
from surrogate.engines.simulators.execution.simulator import InProcess, Simulator
from surrogate.engines.simulators.fingerprint.imported_modules import imports_digest
from surrogate.engines.simulators.fingerprint.object_snapshot import DIGEST_BYTES, Entry, Snapshot


def journal_key(declarations: bytes, simulator: Simulator, memory: Memory) -> bytes:
    """The same for an unchanged simulator in any process, and whatever its runs have done to it.

    Release 0.1.0 keyed a function by its pickle. That key is kept where a journal has runs under
    it, for the first version of the function that finds them.
    """
    key = declarations + simulator.fingerprint()
    if isinstance(simulator, InProcess) and (definition := simulator.definition_digest()):
        steady = _function_key(declarations + definition, simulator, memory)
        if not (memory(key) and _claims(memory, key, b"function", steady)):
            key = steady
    # That release ignored imports too. So the first version of those keeps the key as it is.
    imports = imports_digest(simulator)
    return key if _claims(memory, key, b"first", imports) else key + b"imports" + imports


def _claims(memory: Memory, key: bytes, aspect: bytes, version: bytes) -> bool:
    """Whether `version` is the first of this aspect that the journal has met under `key`."""
    numbers = np.array(list(version), dtype=float)
    return np.array_equal(memory(key + b"history").setdefault(aspect, numbers), numbers)


def _function_key(definition: bytes, simulator: InProcess, memory: Memory) -> bytes:
    """That of the earliest recorded snapshot which differs from now only in working state."""
    state = simulator.working_state()
    state.share_with(memory(definition + b"working state"))
    now, versions = state.parameters(), memory(definition + b"snapshots")
    for version in sorted(versions, key=lambda packed: versions[packed][0]):
        if state.without_state(_unpack(version)) == now:
            break
    else:
        version = _pack(now)
        versions[version] = np.array([float(len(versions))])
    return hashlib.sha256(definition + version).digest()


def _pack(snapshot: Snapshot) -> bytes:
    return b"".join(place + entry.parent + entry.value for place, entry in snapshot.items())


def _unpack(packed: bytes) -> Snapshot:
    digests = [packed[k : k + DIGEST_BYTES] for k in range(0, len(packed), DIGEST_BYTES)]
    return dict(zip(digests[::3], map(Entry, digests[1::3], digests[2::3])))
