"""Keep the published results, and write the manual's tables from them.

In a page, a table stands between ``<!-- NAME ARGUMENTS -->`` and ``<!-- end -->``, where NAME is
one of `report.TABLE_KINDS`.
"""

import json
import re
import shlex
from fnmatch import fnmatch
from pathlib import Path

from benchmarks import plot, report
from benchmarks.results import Saved

ROOT = Path(__file__).parents[1]
STORE = ROOT / "benchmarks" / "published.json"
PAGES = [ROOT / "README.md", ROOT / "docs" / "benchmarks.md", ROOT / "benchmarks" / "README.md"]
_TABLE = re.compile(r"^(<!-- (?!end)(.+?) -->\n).*?^(<!-- end -->)$", re.MULTILINE | re.DOTALL)


def published() -> Saved:
    return json.loads(STORE.read_text())


def publish_cpu_results(results: Saved) -> None:
    """Publish everything but a dry run of the GPU suite, and redraw the plot."""
    _update_pages({key: results[key] for key in results if not fnmatch(key, "figures/cuda.*")})
    plot.draw(published(), ROOT / "docs" / "images" / "quality-against-time.png", full=True)


def publish_gpu_results(results: Saved) -> None:
    """Publish only the GPU suite. Its machine has a key that the CPU tables do not read."""
    figures = {key: results[key] for key in results if fnmatch(key, "figures/cuda.*")}
    _update_pages(figures | {report.GPU_MACHINE_KEY: results["machine/cuda"]})


def _update_pages(new: Saved) -> None:
    """New results replace the old ones of their name."""
    saved = published() | json.loads(
        json.dumps(new), parse_float=lambda x: float(f"{float(x):.6g}")
    )
    lines = (f"{json.dumps(key)}: {json.dumps(saved[key])}" for key in sorted(saved))
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for page in PAGES:
        page.write_text(with_tables(page.read_text(), saved))


def with_tables(text: str, saved: Saved) -> str:
    def table(found: re.Match[str]) -> str:
        kind, *arguments = shlex.split(found[2])
        return f"{found[1]}\n{report.TABLE_KINDS[kind](saved, *arguments)}\n{found[3]}"

    return _TABLE.sub(table, text)
