import json

import pytest
from conftest import command

from pipelines.reproductions import NAMES
from surrogate import write_report
from surrogate.reporting import Check


@pytest.mark.parametrize("name", NAMES)
def test_every_check_holds(name, tmp_path):
    done = command("reproduce", name, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    checks = json.loads((tmp_path / "report.json").read_text(encoding="utf-8"))["checks"]
    assert len(checks) >= 4
    assert all(set(c) == {"name", "published", "computed", "tolerance", "ok"} for c in checks)
    assert [c["name"] for c in checks if not c["ok"]] == []


@pytest.mark.parametrize("computed", [1.2, float("nan")])
def test_a_check_can_fail(computed, tmp_path):
    checks = [Check.near("a", 1, computed, 0.1), Check.between("b", 1, computed, None, 1.1)]
    write_report(tmp_path, checks)
    assert not any(check.ok for check in checks)
    assert json.loads((tmp_path / "report.json").read_text())["verdict"] == "failure"
