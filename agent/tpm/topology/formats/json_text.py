"""JSON whose objects and arrays know the line on which they begin.

The standard parser keeps no positions. But objects and arrays open in the text in the order in
which a depth-first walk meets them, so one scan for brackets gives each its line.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from tpm.topology.formats.source import MAX_TOKENS, Source

_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|(?P<opens>[\[{])|(?P<closes>[\]}])')


class JsonObject(dict[str, Any]):
    line = 1


class JsonArray(list[Any]):
    line = 1


def parse_json(source: Source) -> Any:
    source.check_count(source.text.count(","), "values", MAX_TOKENS)
    lines = iter(list(_opening_lines(source)))

    def placed(value: Any) -> Any:
        if not isinstance(value, tuple | list):
            return value
        line = next(lines)
        container: JsonObject | JsonArray
        if isinstance(value, list):
            container = JsonArray(map(placed, value))
        else:
            container = JsonObject((key, placed(inner)) for key, inner in value)
            if len(container) < len(value):
                ((key, _),) = Counter(key for key, _ in value).most_common(1)
                source.note(f"the key {key!r} is given twice, and the last one is taken", line)
        container.line = line
        return container

    try:
        # As tuples of pairs, objects keep their repeated keys, which the walk must not skip.
        return placed(json.loads(source.text, object_pairs_hook=tuple))
    except json.JSONDecodeError as error:
        raise source.error(f"not valid JSON: {error.msg}", error.lineno) from None
    except ValueError:
        raise source.error("not valid JSON: a number is too long") from None


def _opening_lines(source: Source) -> Iterator[int]:
    line, position, depth = 1, 0, 0
    for count, match in enumerate(_STRING_OR_BRACKET.finditer(source.text)):
        if match.lastgroup == "opens":
            line += source.text.count("\n", position, match.start())
            position, depth = match.start(), depth + 1
            source.check_depth(depth, line)
            source.check_count(count, "values", 2 * MAX_TOKENS)
            yield line
        elif match.lastgroup == "closes" and (depth := depth - 1) <= 0:
            return
