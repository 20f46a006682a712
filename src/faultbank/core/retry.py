"""How long to wait before trying again."""

import random
from collections.abc import Iterator

FIRST_WAIT, LONGEST_WAIT = 1, 30  # seconds


def back_off(longest: float = LONGEST_WAIT) -> Iterator[float]:
    """Waits that double. Each is a little random, so that many clients do not return at once."""
    wait: float = FIRST_WAIT
    while True:
        yield wait * random.uniform(0.8, 1.0)
        wait = min(2 * wait, longest)
