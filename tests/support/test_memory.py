"""The memory guard takes the least of the limits."""

import psutil
import pytest

from jaxwalk._support import memory


def test_a_control_groups_throttle_is_a_limit(tmp_path):
    (group := tmp_path / "sys/fs/cgroup").mkdir(parents=True)
    (group / "memory.max").write_text("8000000000\n")
    (group / "memory.high").write_text("3000000000\n")
    assert min(memory.cgroup_limits(tmp_path)) == 3 * 10**9


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="ulimit -v is not enforced here")
def test_what_is_left_of_the_address_space_is_a_limit():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 5 * 10**8, before[1]))
    try:
        found = memory.host_memory.__wrapped__()
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
    assert found == pytest.approx(5 * 10**8, rel=0.2)
