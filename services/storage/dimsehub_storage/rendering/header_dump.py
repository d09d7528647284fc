"""Convert a data set's header, or a structured report, into a tree of text for the viewer."""

from typing import NamedTuple

from pydicom.datadict import dictionary_description, private_dictionary_description

from dimsehub.contracts.calls.rendering import HeaderNode
from dimsehub.dicom import reports
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    character_set_of,
    text,
    to_attributes,
    value_as_text,
)
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.elements import Elements, Encoding, FileSpan, Fragments, format_tag, tag_of
from dimsehub.dicom.uids import uid_name
from dimsehub.dicom.writer import length_of
from dimsehub.util.wording import count

_MAX_VALUE_LENGTH = 2000
_ITEMS_PER_PAGE = 200
_MAX_CHILDREN = 5000  # of one content item
_MAX_NODES = 100_000  # each node needs about a kilobyte of memory
_CONTENT = tag_of("ContentSequence")
_VALUE_TYPE = tag_of("ValueType")


class HeaderPage(NamedTuple):
    """The part of a header that a request wants.

    Without a `sequence`, it is the whole header with the first items of each sequence. Otherwise it
    is the items of that sequence from `start` on.
    """

    sequence: int | None
    start: int

    @classmethod
    def of(cls, tag: str, start: int) -> "HeaderPage":
        """Return the page for a tag written as (gggg,eeee), or the first page if `tag` is empty."""
        return cls(int(tag[1:5] + tag[6:10], 16), start) if tag else cls(None, 0)

    def needs_item(self, tag: int, index: int) -> bool:
        """Return whether the header or the report needs this item of a top-level sequence."""
        if self.sequence is None:
            return index < (_MAX_CHILDREN if tag == _CONTENT else _ITEMS_PER_PAGE)
        return tag == self.sequence and self.start <= index < self.start + _ITEMS_PER_PAGE


def header_nodes(elements: Elements, syntax: str, page: HeaderPage) -> list[HeaderNode]:
    charset = character_set_of(elements, character_set(""))
    tags = [tag for tag in elements if page.sequence in (None, tag)]
    return _TreeBuilder(Encoding.of(syntax).order).nodes(elements, tags, charset, page.start)


def report_node(elements: Elements, syntax: str) -> HeaderNode | None:
    """Return the content tree, or None if the instance is not a structured report."""
    if _VALUE_TYPE not in elements:
        return None
    return _TreeBuilder(Encoding.of(syntax).order).content_tree(elements, syntax, "")


class _TreeBuilder:
    """Builds a limited number of nodes, and marks the places where it omits some."""

    def __init__(self, byte_order: str) -> None:
        self._byte_order = byte_order
        self._nodes_left = _MAX_NODES

    def content_tree(self, item: Elements, syntax: str, inherited_charset: str) -> HeaderNode:
        elements = {tag: element for tag, element in item.items() if tag != _CONTENT}
        attributes = to_attributes(elements, syntax, inherited_charset)
        node = HeaderNode(name=reports.meaning(attributes), value=reports.value_as_text(attributes))
        children = item[_CONTENT].value if _CONTENT in item else []
        if not isinstance(children, list):
            return node
        charset = text(attributes, CHARACTER_SET) or inherited_charset
        for index, child in enumerate(children):
            self._nodes_left -= 1
            if self._nodes_left < 0 or index == _MAX_CHILDREN:
                node.children.append(_omitted_node(len(children) - index, "item"))
                break
            node.children.append(self.content_tree(child, syntax, charset))
        return node

    def nodes(
        self, elements: Elements, tags: list[int], charset: CharacterSet, start: int | None = None
    ) -> list[HeaderNode]:
        """Return a node for each tag.

        `start` is given only at the top level, where sequences are paged. It is the index of the
        first item to show.
        """
        nodes = []
        for tag in tags[:_MAX_NODES]:
            vr, value = elements[tag]
            self._nodes_left -= 1
            node = HeaderNode(tag=format_tag(tag), vr=vr[:2], name=_attribute_name(tag, elements))
            if isinstance(value, list):
                self._add_items(node, value, charset, start)
            elif isinstance(value, Fragments):
                node.value = count(len(value.items[1:]), "fragment")
            else:
                node.value = self._value(vr, value, charset)
            nodes.append(node)
        if len(tags) > _MAX_NODES:
            nodes.append(_omitted_node(len(tags) - _MAX_NODES, "element"))
        return nodes

    def _add_items(
        self, node: HeaderNode, items: list[Elements], charset: CharacterSet, start: int | None
    ) -> None:
        node.value = count(len(items), "item")
        index = start or 0
        end = len(items) if start is None else min(start + _ITEMS_PER_PAGE, len(items))
        while index < end and self._nodes_left > 0:
            item = items[index]
            index += 1
            self._nodes_left -= 1
            children = self.nodes(item, [*item], character_set_of(item, charset))
            node.children.append(HeaderNode(name=f"Item {index}", children=children))
        if index < len(items) and start is None:
            node.children.append(_omitted_node(len(items) - index, "item"))
        elif index < len(items):
            node.more_from = index

    def _value(self, vr: str, value: bytes | FileSpan, charset: CharacterSet) -> str:
        """Return a value as text, or its size if it has no text."""
        shown = ""
        if isinstance(value, bytes):
            shown = value_as_text(value, vr[:2], self._byte_order, charset)
        if vr == "UI" and uid_name(shown) != shown:
            shown = f"{shown} ({uid_name(shown)})"
        if len(shown) > _MAX_VALUE_LENGTH:
            return shown[:_MAX_VALUE_LENGTH] + "…"
        if shown:
            return shown
        size = length_of(value)
        return count(size, "byte") if size > 2 else ""


def _omitted_node(number: int, noun: str) -> HeaderNode:
    return HeaderNode(name=f"Too long to show: {count(number, noun)} more")


def _attribute_name(tag: int, elements: Elements) -> str:
    is_private = bool(tag & 0x10000)  # its group number is odd
    try:
        if not is_private:
            return dictionary_description(tag)
        if tag & 0xFFFF <= 0xFF:
            return "Private Creator"
        creator_tag = (tag & 0xFFFF0000) | ((tag >> 8) & 0xFF)  # PS3.5 7.8.1
        creator = elements[creator_tag].value
        name = creator.decode("latin_1").strip(" \0") if isinstance(creator, bytes) else ""
        return private_dictionary_description(tag, name)
    except KeyError:
        return "Private" if is_private else "Unknown"
