"""Reports as hosts send them, and as a fault or another program might."""

import json

SOUND = {
    "load": {"elephants": 2, "rate_bps": 1000},
    "health": {"verdict": "failed", "fault": "dead", "finder": "192.0.2.1", "loss": 0.5},
    "router": {"address": "192.0.2.9"},
}
_WRONG_VALUES = [None, -1, 10**30, float("nan"), True, "", "a/b", "\x1b[2J", [], {"a": 1}]


def damaged_payloads(kind, rng, count):
    """None of them is a valid report."""
    sound = SOUND[kind]
    text = json.dumps(sound).encode()
    ways = [
        lambda: text[: rng.randrange(len(text))],
        lambda: rng.randbytes(rng.randrange(1, 60)),
        lambda: json.dumps(sound | {rng.choice(list(sound)): rng.choice(_WRONG_VALUES)}).encode(),
        lambda: json.dumps(dict(list(sound.items())[1:])).encode(),
        lambda: json.dumps(sound | {"padding": "x" * 2000}).encode(),
        lambda: b"[" * rng.randrange(1, 1000),
    ]
    return [rng.choice(ways)() for _ in range(count)]
