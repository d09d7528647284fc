"""A header and a report as trees of text."""

from pydicom.datadict import dictionary_description, private_dictionary_description

from dimsehub.calls.viewing import Node
from dimsehub.dicom import reports
from dimsehub.dicom.attributes import Attributes, declared_set, value_as_text
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.elements import Elements, Fragments, Layout, format_tag
from dimsehub.dicom.uids import name_of
from dimsehub.dicom.wording import count
from dimsehub.dicom.writer import length_of

_LONGEST = 2000


def header_nodes(elements: Elements, syntax: str) -> list[Node]:
    return _nodes(elements, Layout.of(syntax).order, character_set(""))


def report_node(item: Attributes) -> Node:
    below = [report_node(child) for child in reports.children(item)]
    return Node(name=reports.meaning(item), value=reports.value_as_text(item), children=below)


def _nodes(elements: Elements, order: str, charset: CharacterSet) -> list[Node]:
    charset, nodes = declared_set(elements, charset), []
    for tag, (vr, value) in elements.items():
        node = Node(tag=format_tag(tag), vr=vr[:2], name=_name(tag, elements))
        if isinstance(value, list):
            node.value = count(len(value), "item")
            node.children = [
                Node(name=f"Item {number}", children=_nodes(item, order, charset))
                for number, item in enumerate(value, 1)
            ]
        elif isinstance(value, Fragments):
            node.value = count(len(value.items[1:]), "fragment")
        else:
            said = value_as_text(value, node.vr, order, charset) if isinstance(value, bytes) else ""
            if vr == "UI" and name_of(said) != said:
                said = f"{said} ({name_of(said)})"
            size = length_of(value)
            node.value = said[:_LONGEST] + "…" * (len(said) > _LONGEST)
            node.value = node.value or (count(size, "byte") if size > 2 else "")
        nodes.append(node)
    return nodes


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
