"""How a metric depends on one swept key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class Trend:
    """Quartiles over seeds at each value of the key, with all other keys held fixed."""

    label: str
    values: list[Any]
    quartiles: np.ndarray  # (3, len(values))
    seeds: int  # the fewest at any value
    slope: float | None  # of the median in log–log axes, if the values are positive numbers


def trends(
    rows: Sequence[Mapping[str, Any]], key: str, keys: list[str], metric: str
) -> list[Trend]:
    others = [other for other in keys if other not in (key, "seed")]
    groups: dict[str, dict[Any, list[float]]] = {}
    for row in rows:
        if row["status"] == "ok" and (row.get(metric) or 0) > 0:
            label = ", ".join(f"{other}={row[other]}" for other in others)
            groups.setdefault(label, {}).setdefault(row[key], []).append(row[metric])
    is_numeric = key != "seed" and all(
        type(value) in (int, float) and value > 0 for group in groups.values() for value in group
    )
    result = []
    for label, group in groups.items():
        values = sorted(group) if is_numeric else list(group)
        quartiles = np.array([np.percentile(group[value], [25, 50, 75]) for value in values]).T
        has_slope = is_numeric and len(values) > 1
        slope = float(np.polyfit(np.log(values), np.log(quartiles[1]), 1)[0]) if has_slope else None
        result.append(Trend(label, values, quartiles, min(map(len, group.values())), slope))
    return result
