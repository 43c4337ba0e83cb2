"""What has become of a path."""

from enum import IntEnum


class Status(IntEnum):
    """From the best to the worst. A tensor of them has one for each path."""

    FOUND = 0  # it reaches its end, and keeps any constraints
    INFEASIBLE = 1  # it comes as near to the constraints as a path can, and breaks them
    UNFINISHED = 2  # its steps, iterations or time ran out
    BLOWN_UP = 3
