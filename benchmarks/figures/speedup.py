"""How many times as fast the patch methods are as their peers, each timed once."""

from collections.abc import Iterator

from benchmarks.figures import Bench, Figure, speed
from torchwiener.ops.simd.vectors import LANES

# Ours, the peer, and the least ratio.
_GREY = (
    ("cawf", "bm3d", 80 if LANES == 16 else 45),
    ("cawf-stride-3", "bm3d", 150),
    ("cawf-stride-3", "opencv-nlm", 1),
    ("awf", "scipy-wiener", 1),
    ("cascade-fast", "bm3d", 25),
    ("cascade-instant", "bm3d", 170),
    ("cascade-instant", "avx2-bm3d-step-4", 1),
    ("cascade-best", "bm3d", 13),
    ("cascade-best", "dncnn-shape", 1),
    ("cascade-large", "dncnn-shape", 1),
    ("plow", "bm3d", 8),
    ("plow-stride-3", "bm3d", 8),
    ("non-local-pca", "bm3d", 2),
)


@speed
def grey(bench: Bench) -> Iterator[Figure]:
    for ours, peer, least in _GREY:
        yield Figure(f"{ours} against {peer}", bench.speedup(ours, peer), "x", at_least=least)


@speed
def colour(bench: Bench) -> Iterator[Figure]:
    ratio = bench.speedup("cascade-best", "bm3d", colour=True)
    yield Figure("cascade-best against bm3d_rgb", ratio, "x", at_least=5)
