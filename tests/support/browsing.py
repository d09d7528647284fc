"""The console in headless Chromium, used as a person would: by roles, labels and text."""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tests.support import marks
from tests.support.programs import need, on_path

PATIENCE_MS = 60_000
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def chromium():
    marks.require("browser")
    program = need(on_path("chromium"), "Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, "--disable-gpu"])


class Visitor:
    """Any script error, refusal by the page's policy or request to another site is a fault."""

    def __init__(self, browser, url, **options):
        self.url, self.faults = url, []
        self.page = page = browser.new_page(viewport={"width": 1280, "height": 800}, **options)
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", self.faults.append)
        page.on("console", lambda said: "Policy" in said.text and self.faults.append(said.text))
        page.on("request", self._check_request)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.page.close()
        assert failure or not self.faults

    def _check_request(self, request):
        if request.url.startswith("http") and not request.url.startswith(self.url):
            self.faults.append(request.url)

    @property
    def top(self):
        """The uppermost dialog, or else the page."""
        return self.page.locator("main, dialog[open]").last

    def sign_in(self, token):
        self.page.goto(self.url)
        self.page.get_by_label("Token").fill(token)
        self.press("Sign in")

    def open(self, name):
        self.page.get_by_role("navigation").get_by_role("link", name=name).click()
        expect(self.page.get_by_role("heading", level=1)).to_contain_text(name)

    def open_exam(self, text):
        """One search and one click."""
        self.search(text)
        self.page.locator("tbody a").click()
        self.sees("Timeline")

    def search(self, text):
        field = self.page.get_by_role("searchbox", name="Find an exam")
        field.fill(text)
        field.press("Enter")
        expect(self.page.get_by_label("Name, ID or accession number")).to_have_value(text)
        self.settle()

    def row(self, text):
        return self.page.locator("main tbody tr, main li").filter(has_text=text)

    def press(self, label, within=None):
        (within or self.top).get_by_role("button", name=label, exact=True).click()

    def follow(self, label, within=None):
        (within or self.top).get_by_role("link", name=label, exact=True).click()

    def fill(self, values):
        for label, value in values.items():
            field = self.top.get_by_label(label, exact=True).filter(visible=True)
            if isinstance(value, bool):
                field.set_checked(value)
            elif isinstance(value, list):
                field.set_input_files(value)
            elif field.evaluate("field => field.tagName") == "SELECT":
                field.select_option(value)
            else:
                field.fill(str(value))

    def sees(self, text):
        expect(self.page.get_by_text(text).filter(visible=True).first).to_be_visible()

    def download(self, click):
        with self.page.expect_download() as started:
            click()
        return started.value.suggested_filename, Path(started.value.path()).read_bytes()

    def settle(self):
        expect(self.page.locator(".live[aria-busy]")).to_have_count(0)

    def look(self, name):
        """With DIMSEHUB_SCREENSHOTS set to a folder, a picture of the page goes there."""
        self.settle()
        if folder := os.environ.get("DIMSEHUB_SCREENSHOTS"):
            self.page.wait_for_timeout(1500)  # for the images
            self.page.screenshot(path=Path(folder) / f"{name}.png")
