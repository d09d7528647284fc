"""A header and a report as trees of text."""

from typing import NamedTuple

from pydicom.datadict import dictionary_description, private_dictionary_description

from dimsehub.contracts.calls.viewing import Node
from dimsehub.dicom import reports
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    declared_set,
    text,
    to_attributes,
    value_as_text,
)
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.elements import Elements, Fragments, Layout, Span, format_tag, tag_of
from dimsehub.dicom.uids import name_of
from dimsehub.dicom.wording import count
from dimsehub.dicom.writer import length_of

_LONGEST = 2000
_PAGE = 200  # items
_MOST_CHILDREN = 5000  # of one content item
_MOST_NODES = 100_000  # each takes about a kilobyte on its way to the caller
_CONTENT, _VALUE_TYPE = tag_of("ContentSequence"), tag_of("ValueType")


class HeaderPage(NamedTuple):
    """The whole header with the first items of each sequence, or later items of one sequence."""

    sequence: int | None
    start: int

    @classmethod
    def of(cls, tag: str, start: int) -> "HeaderPage":
        return cls(int(tag[1:5] + tag[6:10], 16), start) if tag else cls(None, 0)

    def reads(self, tag: int, index: int) -> bool:
        """Whether this item of a top-level sequence is needed, for the header or the report."""
        if self.sequence is None:
            return index < (_MOST_CHILDREN if tag == _CONTENT else _PAGE)
        return tag == self.sequence and self.start <= index < self.start + _PAGE


def header_nodes(elements: Elements, syntax: str, page: HeaderPage) -> list[Node]:
    charset, outline = declared_set(elements, character_set("")), _Outline(Layout.of(syntax).order)
    tags = [tag for tag in elements if page.sequence in (None, tag)]
    return outline.nodes(elements, tags, charset, page.start)


def report_node(elements: Elements, syntax: str) -> Node | None:
    """None if it is no structured report."""
    if _VALUE_TYPE not in elements:
        return None
    outline = _Outline(Layout.of(syntax).order)
    return outline.content(elements, syntax, "")


class _Outline:
    """Makes a bounded number of nodes, and says where it leaves some out."""

    def __init__(self, order: str) -> None:
        self._order, self._left = order, _MOST_NODES

    def content(self, item: Elements, syntax: str, declared: str) -> Node:
        own = to_attributes({t: e for t, e in item.items() if t != _CONTENT}, syntax, declared)
        node = Node(name=reports.meaning(own), value=reports.value_as_text(own))
        below = item[_CONTENT].value if _CONTENT in item else []
        for index, child in enumerate(below if isinstance(below, list) else ()):
            self._left -= 1
            if (self._left < 0 or index == _MOST_CHILDREN) and isinstance(below, list):
                node.children.append(_left_out(len(below) - index, "item"))
                break
            node.children.append(self.content(child, syntax, text(own, CHARACTER_SET) or declared))
        return node

    def nodes(
        self, elements: Elements, tags: list[int], charset: CharacterSet, start: int | None = None
    ) -> list[Node]:
        """`start` is the index of the first item of each sequence, at the top level only."""
        nodes = []
        for tag in tags[:_MOST_NODES]:
            vr, value = elements[tag]
            self._left -= 1
            node = Node(tag=format_tag(tag), vr=vr[:2], name=_name(tag, elements))
            if isinstance(value, list):
                self._add_items(node, value, charset, start)
            elif isinstance(value, Fragments):
                node.value = count(len(value.items[1:]), "fragment")
            else:
                node.value = self._value(vr, value, charset)
            nodes.append(node)
        return nodes + [_left_out(len(tags) - _MOST_NODES, "element")] * (len(tags) > _MOST_NODES)

    def _add_items(
        self, node: Node, items: list[Elements], charset: CharacterSet, start: int | None
    ) -> None:
        node.value, index = count(len(items), "item"), start or 0
        end = len(items) if start is None else min(start + _PAGE, len(items))
        while index < end and self._left > 0:
            item, index, self._left = items[index], index + 1, self._left - 1
            below = self.nodes(item, [*item], declared_set(item, charset))
            node.children.append(Node(name=f"Item {index}", children=below))
        if index < len(items) and start is None:
            node.children.append(_left_out(len(items) - index, "item"))
        elif index < len(items):
            node.more_from = index

    def _value(self, vr: str, value: bytes | Span, charset: CharacterSet) -> str:
        said = (
            value_as_text(value, vr[:2], self._order, charset) if isinstance(value, bytes) else ""
        )
        if vr == "UI" and name_of(said) != said:
            said = f"{said} ({name_of(said)})"
        size = length_of(value)
        return said[:_LONGEST] + "…" * (len(said) > _LONGEST) or (
            count(size, "byte") if size > 2 else ""
        )


def _left_out(number: int, kind: str) -> Node:
    return Node(name=f"Too long to show: {count(number, kind)} more")


def _name(tag: int, elements: Elements) -> str:
    try:
        if not tag & 0x10000:
            return dictionary_description(tag)
        if tag & 0xFFFF <= 0xFF:
            return "Private Creator"
        creator = elements[tag & 0xFFFF0000 | tag >> 8 & 0xFF].value
        name = creator.decode("latin_1").strip(" \0") if isinstance(creator, bytes) else ""
        return private_dictionary_description(tag, name)
    except KeyError:
        return "Private" if tag & 0x10000 else "Unknown"
