"""`pytest --no-skips`, for a machine that should have all that the tests need."""

import pytest

# What no install can give: other people's data, and another processor's wheels.
EXCUSES = ("OUTSIDE_DATA", "only for x86_64")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that skips for want of a tool")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        _, _, reason = report.longrepr
        if not any(excuse in reason for excuse in EXCUSES):
            report.outcome, report.longrepr = "failed", reason
    return report
