"""A report in headless Chromium, driven as a reader would drive it."""

import os
import re
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

_QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
_QUIET += ["--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        assert not os.environ.get("CI"), "CI must have Chromium."
        pytest.skip("Chromium is not installed.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        yield browser
        browser.close()


class Reader:
    """`problems` collects script errors, dialogs and requests for anything but the page itself."""

    def __init__(self, browser, path, width=1200):
        self.page, self.problems = (
            browser.new_page(viewport={"width": width, "height": 900}, offline=True),
            [],
        )
        self.page.on("pageerror", self.problems.append)
        self.page.on("dialog", lambda dialog: (self.problems.append(dialog.message), dialog.dismiss()))
        self.page.on("request", lambda own: own.url == path.as_uri() or self.problems.append(own.url))
        self.page.goto(path.as_uri())

    def _input(self, label):
        return self.page.get_by_label(label, exact=True)

    def simulate(self, scale=(), set=(), without=()):
        """Takes the arguments of `what_if`, by brand, and returns what the page then shows, in percent."""
        self.page.get_by_role("button", name="Back to the data").click()
        self.page.wait_for_function(
            "document.querySelector('#simulator pre').textContent === 'run.what_if()'"
        )
        for column, factors in dict(scale).items():
            for brand, factor in factors.items():
                self._input(f"{column} of {brand}").fill(str(round(100 * (factor - 1))))
        for column, values in dict(set).items():
            for brand, value in values.items():
                self._input(f"{column} of {brand}").select_option(label={0: "off", 1: "on"}.get(value, value))
        for brand in without:
            self._input(f"{brand} on the shelf").uncheck()
        rows = [
            re.findall(r"-?\d+\.\d", text.replace("\u2212", "-"))
            for text in self.page.locator("#simulator .result").all_inner_texts()
        ]
        columns = ["scenario", "lower_95", "upper_95", "change", "change_lower_95", "change_upper_95"]
        brands = self.page.locator("#simulator .name").all_text_contents()
        return pd.DataFrame(rows, brands, columns[: len(rows[0])]).astype(float)
