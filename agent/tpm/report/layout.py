"""Where a topology's switches go in a picture, and what they are called there."""

import math
from collections import Counter, defaultdict
from statistics import median

import numpy as np

from tpm.topology import Topology

Places = dict[str, tuple[float, float]]

MAX_NAMED_SWITCHES = 24
_MAX_PLACED_SITES = 500
_LETTERS_A_ROW, _LEAST_LETTERS, _MOST_LETTERS = 56, 6, 16


def place_switches(topology: Topology) -> Places:
    """Levels as rows where links only join different levels; otherwise a ring."""
    if not _is_layered(topology):
        step = math.tau / len(topology.switches)
        return {
            s: (math.sin(n * step), math.cos(n * step)) for s, n in topology.switch_index.items()
        }
    rows = defaultdict(list)
    for switch in topology.switches:
        rows[topology.levels[switch]].append(switch)
    return {
        switch: ((index + 0.5) / len(row), level)
        for level, row in rows.items()
        for index, switch in enumerate(row)
    }


def place_sites(topology: Topology) -> Places:
    """Keep the distances between sites, as far as a plane allows (stress majorisation).

    A link's length follows its delay, within limits, so a real network looks roughly like its map.
    """
    index = topology.switch_index
    if (topology.hosts and _is_layered(topology)) or not 2 < len(index) <= _MAX_PLACED_SITES:
        return place_switches(topology)
    links = [link for link in topology.links if link.a in index and link.b in index]
    usual_s = median([link.delay_s for link in links if link.delay_s] or [1.0])
    distances = np.where(np.eye(len(index)), 0, np.inf)
    for link in links:
        a, b = index[link.a], index[link.b]
        distances[a, b] = distances[b, a] = 1 + min(link.delay_s / usual_s, 3)
    for via in range(len(index)):
        distances = np.minimum(distances, distances[:, [via]] + distances[via])
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1

    # Classical scaling gives the start. The jitter parts sites that it puts on one spot.
    centring = np.eye(len(index)) - 1 / len(index)
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]))
    points += np.random.default_rng(0).normal(0, 0.01, points.shape)
    weights = np.where(distances > 0, distances, np.inf) ** -2.0
    for _ in range(150):
        offsets = points[:, None] - points
        pull = weights * distances / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        wanted = (weights @ points + (pull[..., None] * offsets).sum(1)) / weights.sum(1)[:, None]
        points = (points + wanted) / 2
    return {switch: (x, y) for switch, (x, y) in zip(index, points.tolist(), strict=True)}


def short_labels(places: Places) -> dict[str, str]:
    """Names that fit side by side, cut no further than leaves them all different."""
    in_a_row = max(Counter(y for _, y in places.values()).values())
    room = min(max(_LETTERS_A_ROW // in_a_row, _LEAST_LETTERS), _MOST_LETTERS)
    shared = next((n for n, each in enumerate(zip(*places, strict=False)) if len(set(each)) > 1), 0)

    def cut(name: str, letters: int) -> str:
        if len(name) <= letters:
            return name
        if shared > 1:
            name = "…" + name[shared:]
        head = (letters - 1) // 2
        return name if len(name) <= letters else f"{name[:head]}…{name[head + 1 - letters :]}"

    while len(set((labels := {name: cut(name, room) for name in places}).values())) < len(places):
        room += 1
    return labels


def _is_layered(topology: Topology) -> bool:
    return all(topology.levels[link.a] != topology.levels[link.b] for link in topology.links)
