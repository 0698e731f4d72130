"""YAML as a tree of nodes, read within limits.

Readers walk nodes rather than values. Nodes know their lines, and they leave a name such as `no` or
`010` as it was typed.
"""

import yaml

from tpm.errors import InputError
from tpm.topology.formats.source import MAX_ENTRIES, MAX_TOKENS, Source

MAX_YAML_BYTES = 32 * 2**20

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULL = "tag:yaml.org,2002:null"


class YamlDocument:
    def __init__(self, source: Source) -> None:
        self.source = source
        if len(source.text) > MAX_YAML_BYTES:
            raise source.error(f"is larger than the limit of {MAX_YAML_BYTES >> 20} MiB for YAML")
        try:
            self._check_limits()
            root = yaml.compose(source.text, _Loader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else None
            raise source.error(f"not valid YAML: {error.problem}", line) from None
        except (yaml.YAMLError, UnicodeError):
            raise source.error("not valid YAML: it holds control characters") from None
        if root is None:
            raise source.error("the file is empty")
        self.root: yaml.Node = root

    def pairs(self, node: yaml.Node | None) -> list[tuple[yaml.Node, yaml.Node]]:
        if node is None or is_null(node):
            return []
        if not isinstance(node, yaml.MappingNode):
            raise self.error("expected a mapping", node)
        return list(node.value)

    def items(self, node: yaml.Node | None) -> list[yaml.Node]:
        if node is None:
            return []
        if not isinstance(node, yaml.SequenceNode):
            raise self.error("expected a list", node)
        return list(node.value)

    def text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode) or not node.value.strip():
            raise self.error("expected a single value", node)
        return str(node.value).strip()

    def error(self, cause: str, node: yaml.Node) -> InputError:
        return self.source.error(cause, line_of(node))

    def _check_limits(self) -> None:
        """Composing recurses and cannot be stopped, so first count in the flat stream of events."""
        text = self.source.text
        self.source.check_count(text.count(",") + text.count("\n"), "values", MAX_TOKENS // 2)
        entries = [0]
        for count, event in enumerate(yaml.parse(text, _Loader)):
            if isinstance(event, yaml.CollectionEndEvent):
                entries.pop()
                continue
            entries[-1] += 1
            if entries[-1] > MAX_ENTRIES or count > MAX_TOKENS:
                self.source.check_count(entries[-1], "entries in one list or mapping")
                self.source.check_count(count, "values", MAX_TOKENS)
            if isinstance(event, yaml.CollectionStartEvent):
                line = event.start_mark.line + 1 if event.start_mark else None
                self.source.check_depth(len(entries), line)
                entries.append(0)


def line_of(node: yaml.Node) -> int:
    return int(node.start_mark.line) + 1


def is_null(node: yaml.Node) -> bool:
    return bool(node.tag == _NULL)
