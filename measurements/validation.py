"""A pytest plugin for `make validate`: it records each test, and leaves out those that this code has passed."""

from collections.abc import Generator

import pytest

from measurements.ledger import Figures, Ledger

_LEDGER = Ledger("validate", "tests", "bias")
noted: Figures = {}  # what the running test has measured


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--again", action="store_true", help="Also the tests that this code has passed.")


def _case(item: pytest.Item) -> str:
    return "::".join(name.removeprefix("test_") for name in (item.path.stem, item.name))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    for item in items:
        if not config.getoption("again") and _LEDGER.is_current(_case(item), passed=True):
            item.add_marker(pytest.mark.skip("passed already; --again repeats it"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed or (report.when == "call" and report.passed):
        # Figures that were carried over for all of a test's cases give way to any one measured.
        whole = _case(item).partition("[")[0]
        _LEDGER.write({case: own for case, own in _LEDGER.read().items() if case != whole})
        figures = {"passed": report.passed, "seconds": round(report.duration), **noted}
        _LEDGER.record(_case(item), figures | dict(item.user_properties))
    if report.when == "teardown":
        noted.clear()
    return report
