"""XML whose elements know their line, and have no namespaces."""

from xml.etree import ElementTree
from xml.parsers import expat

from tpm.topology.formats.source import MAX_TOKENS, Source

_MAX_DEPTH = 64  # yEd's drawings nest deeper than any other format


class XmlElement(ElementTree.Element):
    line = 1


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def line_of(element: ElementTree.Element) -> int:
    assert isinstance(element, XmlElement)
    return element.line


def parse_xml(source: Source) -> ElementTree.Element:
    """Feed the tree's builder from expat, which alone knows the line."""
    text = source.text
    source.check_count(text.count("<"), "tags", MAX_TOKENS)
    parser, builder = expat.ParserCreate(), ElementTree.TreeBuilder(element_factory=XmlElement)
    blank_lines = text.count("\n", 0, text.index("<"))
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        element = builder.start(tag.rpartition(":")[2], attributes)
        assert isinstance(element, XmlElement)
        element.line = blank_lines + parser.CurrentLineNumber
        depth += 1
        source.check_depth(depth, element.line, _MAX_DEPTH)

    def end(tag: str) -> None:
        nonlocal depth
        builder.end(tag.rpartition(":")[2])
        depth -= 1

    def refuse_entity(*_: object) -> None:
        line = blank_lines + parser.CurrentLineNumber
        raise source.error("XML entity declarations are not read", line)

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise source.error(cause, blank_lines + error.lineno) from None
    return builder.close()
