import pytest

pytest.register_assert_rewrite("tests.vm.conformance.expect")


@pytest.fixture
def box(shared_box):
    """The module's sandbox, with no event left over from an earlier test."""
    shared_box.decisions()
    return shared_box
