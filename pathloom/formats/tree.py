"""XML and GML, parsed into one kind of tree whose elements know their lines."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from pathloom.errors import InputError
from pathloom.formats.source import Source

_GML_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]]|[^\s\[\]"]+')


@dataclass
class Element:
    """A tag without its namespace. Look-ups by tag or attribute ignore letter case."""

    tag: str
    line: int
    attributes: dict[str, str] = field(default_factory=dict)
    text: str = ""
    children: list[Element] = field(default_factory=list)

    def all(self, path: str) -> Iterator[Element]:
        """The descendants at a path such as `links/link`."""
        tag, _, rest = path.partition("/")
        for child in self.children:
            if child.tag.lower() == tag.lower():
                yield from child.all(rest) if rest else (child,)

    def find(self, path: str) -> str | None:
        """The text at a path, or for `path@name` that attribute; None if there is none."""
        path, _, name = path.partition("@")
        element = next(self.all(path), None) if path else self
        if element is None:
            return None
        return element.attributes.get(name.lower()) if name else element.text.strip()

    def require(self, path: str) -> str:
        """Like `find`, for what must be there."""
        if not (found := self.find(path)):
            raise InputError(f"the {self.tag} has no {path.replace('@', ' ').strip()}")
        return found


class _Builder:
    def __init__(self) -> None:
        self.open = [Element("", 0)]
        self.parser = DefusedXMLParser(target=self)

    @property
    def line(self) -> int:
        return int(self.parser.parser.CurrentLineNumber)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        named = {name.lower(): value.strip() for name, value in attributes.items()}
        element = Element(tag.rpartition("}")[2], self.line, named)
        self.open[-1].children.append(element)
        self.open.append(element)

    def data(self, text: str) -> None:
        if not self.open[-1].children:
            self.open[-1].text += text

    def end(self, tag: str) -> None:
        self.open.pop()


def parse_xml(source: Source) -> Element:
    """The root element. Entities are refused, never expanded."""
    builder = _Builder()
    # Expat takes a declaration only at the very start, and the text is decoded already.
    text = re.sub(r"^(\s*)<\?xml[^>\n]*>", r"\1", source.text)
    try:
        builder.parser.feed(text)
        builder.parser.close()
    except DefusedXmlException:
        source.line = builder.line
        raise InputError("XML entities are not allowed") from None
    except ParseError as error:
        source.line = error.position[0]
        cut_off = source.line >= text.rstrip().count("\n") + 1 and len(builder.open) > 1
        cause = "the file is cut off" if cut_off else "the XML is malformed"
        raise InputError(f"{cause} ({ErrorString(error.code or 0)})") from None
    return builder.open[0].children[0]


def parse_gml(source: Source) -> Element:
    """An element that holds the file's keys. Unlike networkx, it takes keys that repeat."""
    text = source.text
    open_lists, key = [Element("", 0)], None
    source.line, seen = 1, 0
    for found in _GML_TOKEN.finditer(text):
        source.line += text.count("\n", seen, found.start())
        token, seen = found[0], found.start()
        if token.startswith("#"):
            continue
        if key is not None and token != "]":
            if token == "[":
                open_lists.append(key)
            key.text = html.unescape(token.strip('"['))
            key = None
        elif token == "]" and key is None and len(open_lists) > 1:
            open_lists.pop()
        elif token[0].isalpha() or token[0] == "_":
            key = Element(token, source.line)
            open_lists[-1].children.append(key)
        else:
            raise InputError(f"the GML is malformed at {token[:40]!r}")
    if key is not None or len(open_lists) > 1:
        raise InputError(f"the file is cut off, within {(key or open_lists[-1]).tag!r}")
    return open_lists[0]
