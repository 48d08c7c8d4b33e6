"""The guests' tests of learning, on this machine's kernel."""

from tests.vm.observe.test_learn import *  # noqa: F403
