"""Read and set the order of an interlaced frame's fields. PyAV reaches it only through filters."""

from fractions import Fraction
from typing import Any

import av.filter

# FFmpeg's AVFieldOrder, as a container states it. FFmpeg itself writes 4 and 5.
ORDERS = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}
ORDER_NUMBERS = {"tff": 4, "bff": 5}
_ROWS = 8  # the fewest that part into two fields with any subsampling


def field_order(frame: Any) -> str | None:
    """Which field is shown first: "tff" for the top, "bff" for the bottom, None if progressive."""
    if not frame.interlaced_frame:
        return None
    if frame.height < _ROWS:
        return "tff"
    # Neither filter copies, so the top field starts at the frame's own address.
    first = _filtered(frame, ("crop", f"h={_ROWS}:y=0:exact=1"), ("separatefields",))
    return "tff" if first.planes[0].buffer_ptr == frame.planes[0].buffer_ptr else "bff"


def with_field_order(frame: Any, order: str) -> Any:
    return _filtered(frame, ("setfield", order))


def _filtered(frame: Any, *filters: tuple[str, ...]) -> Any:
    graph: Any = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(
        width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1)
    )
    nodes = [graph.add(*each) for each in (*filters, ("buffersink",))]
    graph.link_nodes(source, *nodes).configure()
    graph.push(frame)
    return graph.pull()
