"""Compare data sets in the DICOM JSON model, allowing for the known habits of other programs."""

import math
import re

from lxml import etree

NUMERIC_VRS = {"DS", "IS", "FL", "FD", "US", "SS", "UL", "SL", "UV", "SV"}
NAME_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")


def differences(ours, theirs, by_dcmtk=False):
    """Return the tags whose attributes differ, with both attributes."""
    found = []
    for tag in sorted(ours.keys() | theirs.keys()):
        # We leave out group lengths and declare UTF-8, as PS3.18 F.2 demands.
        if tag.endswith("0000") or tag == "00080005":
            continue
        one, other = ours.get(tag), theirs.get(tag)
        if one and other and one["vr"] == other["vr"] == "SQ":
            for pair in zip(one.get("Value", []), other.get("Value", []), strict=True):
                found += differences(pair[0], pair[1] or {}, by_dcmtk)
        elif not (one and other and _are_equal(tag, one, other, by_dcmtk)):
            found.append((tag, str(one)[:200], str(other)[:200]))
    return found


def _are_equal(tag, ours, theirs, by_dcmtk):
    if by_dcmtk and theirs["vr"] == "UN" != ours["vr"]:  # it does not look up the VR of UN values
        return True
    if "BulkDataURI" in ours:  # some files wrongly have OW for compressed pixels
        return ours["vr"] == theirs["vr"] or tag == "7FE00010"
    if (ours["vr"], ours.get("InlineBinary")) != (theirs["vr"], theirs.get("InlineBinary")):
        return False
    values, others = ([_plain(v) for v in each.get("Value", [None])] for each in (ours, theirs))
    tolerance = (1e-7 if ours["vr"] == "FL" else 1e-14) if by_dcmtk else 0  # it rounds
    return len(values) == len(others) and all(
        math.isclose(one, other, rel_tol=tolerance)
        if isinstance(one, float) and isinstance(other, float | int)
        else one == other
        for one, other in zip(values, others, strict=True)
    )


def _plain(value):
    """Remove trailing spaces and carets, which mean nothing. pydicom writes "" instead of null."""
    if isinstance(value, dict):
        return {
            group: name.rstrip("^ ") for group, name in value.items() if name.strip("^")
        } or None
    return value.rstrip(" ") or None if isinstance(value, str) else value


def from_xml(xml):
    """Read a document in the Native DICOM Model into the JSON model."""
    root = etree.fromstring(xml)
    assert root.tag == "{http://dicom.nema.org/PS3.19/models/NativeDICOM}NativeDicomModel"
    return _data_set(root)


def _data_set(parent):
    model = {}
    for node in parent:
        tag, vr = node.get("tag"), node.get("vr")
        if creator := node.get("privateCreator"):
            blocks = [
                key[6:]
                for key, attribute in model.items()
                if key[:6] == tag[:6] and attribute.get("Value") == [creator]
            ]
            free = (f"{tag[:4]}{block}{tag[6:]}" for block in blocks)
            tag = next(each for each in free if each > max(model))
        model[tag] = attribute = {"vr": vr}
        for child in node:
            name = etree.QName(child).localname
            if name == "BulkData":
                attribute["BulkDataURI"] = child.get("uri")
            elif name == "InlineBinary":
                attribute[name] = child.text
            else:
                attribute.setdefault("Value", []).append(_value(child, vr))
                assert child.get("number") == str(len(attribute["Value"]))
    return model


def _value(node, vr):
    if vr == "SQ":
        return _data_set(node)
    if vr == "PN":
        return {
            etree.QName(group).localname: "^".join(
                group.findtext(f"{{*}}{component}", "") for component in NAME_COMPONENTS
            )
            for group in node
        }
    if vr in NUMERIC_VRS and re.fullmatch(r"[-+0-9.eE]+", node.text or ""):
        return float(node.text)
    return node.text
