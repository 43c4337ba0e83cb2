"""Independent random streams from one seed."""

import hashlib


def stream(seed: int, *purpose: object) -> int:
    """A seed of its own for each purpose, so that no draw depends on the draws before it."""
    digest = hashlib.sha256(repr((seed, *purpose)).encode()).digest()
    return int.from_bytes(digest[:7], "big")
