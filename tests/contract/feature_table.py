"""A pytest plugin that writes the manual's table of PyTorch features, from the tests that ran.

A test marked ``feature`` stands for its case's cell. It records a ``limit`` where the feature holds
only in part, and has then checked that part. One that covers all cases records each as a ``cell``.
Other cells stay as they are, so one layer or feature can be run again with ``-k``.
"""

import re
from collections import defaultdict
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "pipelines.md"
_TABLE = re.compile(r"(?<=<!-- features -->\n).*?(?=<!-- end -->)", re.DOTALL)
_limits = defaultdict(set)  # by row and feature


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    for item in items:
        mark, given = item.get_closest_marker("feature"), getattr(item, "callspec", None)
        if mark and given:
            name = given.params.get("name") or given.params["case"].name
            item.user_properties.append(("cell", [name, *mark.args]))


def pytest_runtest_logreport(report):
    if report.failed or (report.when == "call" and report.passed):
        limit = "**fails**" if report.failed else dict(report.user_properties).get("limit")
        for name, feature in (value for key, value in report.user_properties if key == "cell"):
            layer, _, variant = name.partition("-")
            _limits[layer + " with a PSF" * variant.startswith("deblur"), feature].add(limit)


def pytest_sessionfinish(session, exitstatus):
    if exitstatus <= pytest.ExitCode.TESTS_FAILED and not hasattr(session.config, "workerinput"):
        PAGE.write_text(_TABLE.sub(lambda old: f"\n{_table(old[0])}\n\n", PAGE.read_text()))


def _table(old):
    lines = [line.strip("| ").split(" | ") for line in old.strip().splitlines()]
    cells = {
        (row, feature): cell
        for row, *line in lines[2:]
        for feature, cell in zip(lines[0][1:], line, strict=True)
    }
    cells |= {key: "; ".join(sorted(found - {None})) or "yes" for key, found in _limits.items()}
    rows, features = (sorted({key[axis] for key in cells}) for axis in (0, 1))
    lines = [["Layer", *features], ["---"] * (1 + len(features))]
    lines += [[row, *(cells.get((row, each), "not tested") for each in features)] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
