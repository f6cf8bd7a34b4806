"""Lower bounds on the Triton kernels' time on an A100, from their compiled instructions."""

import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from benchmarks.figures import Bench, Figure, quality
from benchmarks.instructions import (
    A100_BYTES_PER_SECOND,
    A100_CYCLES_PER_SECOND,
    compute_min_cycles,
    count_instructions,
)
from benchmarks.methods import OURS

if TYPE_CHECKING:
    from benchmarks.offline_compiler import Launch

_MAX_MILLISECONDS = {"cawf": 1.3, "cascade-fast": 1.8, "cascade-instant": None}
_SAMPLED_PROGRAMS = 4  # the blocks of a Gram matrix, of which those above the diagonal return early


@quality
def a100(bench: Bench) -> Iterator[Figure]:
    """Matching and the solves, forward, at 512 x 512. No GPU is used."""
    from benchmarks.offline_compiler import compile_launches  # it imports Triton

    for method, limit in _MAX_MILLISECONDS.items():
        if bench.leaves_out(method):
            continue
        layer: Any = OURS[method](None)
        layer.backend = "portable"  # for the other operators
        with torch.no_grad(), compile_launches(80) as launches:
            layer(torch.rand(512, 512), 0.1)
        milliseconds = 1000 * sum(map(_compute_min_seconds, launches))
        yield Figure(f"{method}: floor", milliseconds, "ms", at_most=limit)
        spilled_bytes = max(map(_read_spilled_bytes, launches))
        yield Figure(f"{method}: spilled per thread", spilled_bytes, "bytes", at_most=0)


def _compute_min_seconds(launch: "Launch") -> float:
    """Return the greater of the busiest unit's time, and the time to move each tensor once."""
    parameters = launch.kernel.function.params
    values = [launch.arguments[each.name] for each in parameters if not each.is_constexpr]
    integers = [None if isinstance(value, Tensor) else value for value in values]
    executed: Counter[str] = Counter()
    for program in range(_SAMPLED_PROGRAMS):
        executed += count_instructions(launch.compiled.asm["ptx"], integers, program)
    cycles = compute_min_cycles(executed) / _SAMPLED_PROGRAMS
    cycles *= launch.program_count * launch.num_warps
    sizes = {value.data_ptr(): value.nbytes for value in values if isinstance(value, Tensor)}
    return max(cycles / A100_CYCLES_PER_SECOND, sum(sizes.values()) / A100_BYTES_PER_SECOND)


def _read_spilled_bytes(launch: "Launch") -> int:
    from triton import knobs

    with tempfile.TemporaryDirectory() as directory:
        (binary := Path(directory, "kernel.cubin")).write_bytes(launch.compiled.asm["cubin"])
        command = [knobs.nvidia.cuobjdump.path, "-res-usage", binary]
        listing = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return int(re.findall(r"STACK:(\d+)", listing)[0])
