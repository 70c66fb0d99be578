import pytest

from tests.lab.storms import weather

FOUND_FAULTS = [263, 279, 371, 1217]


@pytest.mark.parametrize("seed", [*range(60), *FOUND_FAULTS])
def test_delivery_keeps_its_promises_through_a_storm(seed):
    assert weather(seed) > 0
