"""Correct the OME or ImageJ description of a TIFF for the new file that it goes into."""

import re
import uuid

import numpy as np

_OME_TYPES = {"float32": "float", "float64": "double"}
_ROOT_UUID = re.compile(r"""(<(?:\w+:)?OME\b[^>]*?\sUUID\s*=\s*["'])([^"']*)""")
_FILE = re.compile(r"<((?:\w+:)?UUID)\b([^>]*?)(?:/>|>([^<]*)</\1\s*>)")
_FILE_NAME = re.compile(r"""FileName\s*=\s*(["'])(.*?)\1""")
_ELSEWHERE = re.compile(r"<(?:\w+:)?BinaryOnly\b")


def spans_files(xml: str) -> bool:
    """Whether OME-XML describes a set of files, of which this is one."""
    found = _FILE.findall(xml)
    identities = {identity.strip() for _, _, identity in found} - {""}
    if own := _ROOT_UUID.search(xml):
        identities.add(own[2])
    names = {name[2] for _, attributes, _ in found if (name := _FILE_NAME.search(attributes))}
    return len(identities) > 1 or len(names) > 1 or _ELSEWHERE.search(xml) is not None


def self_contained(xml: str, checksum: int) -> str:
    """OME-XML whose planes are in the file that holds it, and which has an identity of its own.

    A plane that names no file is, by the specification, in the same one. The identity follows
    from the content, so that the same input gives the same file.
    """
    fresh = uuid.uuid5(uuid.NAMESPACE_OID, f"{xml}{checksum}").urn
    return _ROOT_UUID.sub(lambda found: found[1] + fresh, _FILE.sub("", xml))


def for_type(description: str, dtype: np.dtype) -> str:
    """An OME or ImageJ description, for pixels of another type than it was written for."""
    name = _OME_TYPES.get(dtype.name, dtype.name)
    description = re.sub(r"""(<(?:\w+:)?Pixels\b[^>]*\sType=["'])\w+""", rf"\1{name}", description)
    return re.sub(r"""\sSignificantBits=["']\d+["']""", "", description)


def without_display_range(description: str) -> str:
    return re.sub(r"^(min|max)=.*\n", "", description, flags=re.MULTILINE)
