"""The solvers plan for the job's memory limit, not for the host's memory."""

import numpy as np
import psutil
import pytest

from kspy.parallel import memory
from kspy.solvers import SolverError, density_matrix


@pytest.fixture(
    params=[("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")]
)
def leave_free(request, tmp_path, monkeypatch):
    """Puts the process in a mock control group (version 2 or 1), whose parent has the limit."""
    prefix, controller, name = request.param
    (tmp_path / "cgroup").write_text(f"{prefix}/job/step\n")
    (tmp_path / controller / "job/step").mkdir(parents=True)
    (tmp_path / controller / "job/step" / name).write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUP_ROOT", tmp_path)

    def limit(room):
        total = psutil.Process().memory_info().rss + room
        (tmp_path / controller / "job" / name).write_text(f"{total}\n")
        return total

    return limit


def test_free_memory_is_what_the_limit_leaves(leave_free):
    total = leave_free(50_000_000)
    assert memory.memory_limit() == memory.available_memory() == total
    assert memory.free_memory() == pytest.approx(50_000_000, rel=0.2)


def test_foe_refuses_patches_beyond_the_limit(leave_free):
    leave_free(-10_000_000)
    with pytest.raises(SolverError, match="do not fit in memory"):
        density_matrix(np.diag([-1.0, 1.0] * 50), np.eye(100), 100, "foe", method="patches")
