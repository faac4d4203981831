"""The content-addressed key under which a journal keeps a simulator's runs."""

import hashlib

import numpy as np

from surrogate.engines.engine import StoreFactory
from surrogate.engines.simulators.execution.simulator import InProcessSimulator, Simulator
from surrogate.engines.simulators.fingerprint.imported_modules import imports_digest
from surrogate.engines.simulators.fingerprint.object_snapshot import (
    DIGEST_BYTES,
    ObjectSnapshot,
    SnapshotNode,
)


def journal_key(declarations: bytes, simulator: Simulator, memory: StoreFactory) -> bytes:
    """Return a key that is the same for an unchanged simulator, in any process and after any run.

    Release 0.1.0 keyed a function by its pickle. That key is kept where a journal has runs under
    it, for the first version of the function that finds them.
    """
    key = declarations + simulator.fingerprint()
    if isinstance(simulator, InProcessSimulator) and (definition := simulator.definition_digest()):
        stable_key = _function_key(declarations + definition, simulator, memory)
        if not (memory(key) and _is_first_version(memory, key, b"function", stable_key)):
            key = stable_key
    # Release 0.1.0 also ignored imports, so their first version leaves the key unchanged.
    imports = imports_digest(simulator)
    return key if _is_first_version(memory, key, b"first", imports) else key + b"imports" + imports


def _is_first_version(memory: StoreFactory, key: bytes, aspect: bytes, version: bytes) -> bool:
    """Return True if `version` is the first of this `aspect` under `key`. Record it if none is."""
    numbers = np.array(list(version), dtype=float)
    return np.array_equal(memory(key + b"history").setdefault(aspect, numbers), numbers)


def _function_key(definition: bytes, simulator: InProcessSimulator, memory: StoreFactory) -> bytes:
    """Return the key of the earliest snapshot that equals the present one but for working state."""
    state = simulator.working_state()
    state.synchronize(memory(definition + b"working state"))
    current, versions = state.snapshot_parameters(), memory(definition + b"snapshots")
    for version in sorted(versions, key=lambda packed: versions[packed][0]):
        if state.without_state(_unpack(version)) == current:
            break
    else:
        version = _pack(current)
        versions[version] = np.array([float(len(versions))])
    return hashlib.sha256(definition + version).digest()


def _pack(snapshot: ObjectSnapshot) -> bytes:
    return b"".join(path + entry.parent + entry.value for path, entry in snapshot.items())


def _unpack(packed: bytes) -> ObjectSnapshot:
    digests = [packed[k : k + DIGEST_BYTES] for k in range(0, len(packed), DIGEST_BYTES)]
    return dict(zip(digests[::3], map(SnapshotNode, digests[1::3], digests[2::3])))
