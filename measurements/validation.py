"""A pytest plugin for `make validate`: it records each test, and leaves out those that this code has passed."""

import json
import os
from collections.abc import Generator
from pathlib import Path

import pytest

from measurements.ledger import Figures, Ledger

_LEDGER = Ledger("validate", "tests", "bias")
noted: Figures = {}  # what the running test has measured


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--again", action="store_true", help="Also the tests that this code has passed.")


def pytest_sessionstart() -> None:
    _ = _LEDGER.origin  # before anything can change under a long run


def _case(test: str) -> str:
    file, _, name = test.partition("::")
    return "::".join(own.removeprefix("test_") for own in (Path(file).stem, name))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    for item in items:
        if not config.getoption("again") and _LEDGER.is_current(_case(item.nodeid), passed=True):
            item.add_marker(pytest.mark.skip("passed already; --again repeats it"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    vars(report)["figures"] = json.dumps(noted | dict(item.user_properties))  # as text, to leave a worker
    if report.when == "teardown":
        noted.clear()
    return report


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    """Of several processes, only the main one writes."""
    if "PYTEST_XDIST_WORKER" not in os.environ and (
        report.failed or (report.when == "call" and report.passed)
    ):
        # Figures that were carried over for all of a test's cases give way to any one measured.
        whole = _case(report.nodeid).partition("[")[0]
        _LEDGER.write({case: own for case, own in _LEDGER.read().items() if case != whole})
        figures = {"passed": report.passed, "seconds": round(report.duration)}
        _LEDGER.record(_case(report.nodeid), figures | json.loads(getattr(report, "figures", "{}")))
