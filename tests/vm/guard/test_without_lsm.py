"""Where BPF LSM is off, the guard must say so and not pretend."""

import pytest

pytestmark = [pytest.mark.native_only, pytest.mark.guest_only]


def test_it_refuses_to_start_and_gives_the_boot_option(world):
    result = world.enforcer("guard")
    assert result.status == 2
    assert "lsm=" in result.stderr and ",bpf" in result.stderr and "enforcing" not in result.stderr
    assert world.enforcer("status").status == 1
