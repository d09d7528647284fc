"""This module drives the console in headless Chromium, by roles, labels and visible text."""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tests.support import marks
from tests.support.programs import need, on_path

TIMEOUT_MS = 60_000
OFFLINE_OPTIONS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SOFTWARE_WEBGL_OPTIONS = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]

expect.set_options(timeout=TIMEOUT_MS)


@contextmanager
def chromium(webgl=False):
    """Start the Chromium that is installed on this machine, and yield the browser.

    With `webgl`, it renders WebGL in software, which makes all pages slower.
    """
    marks.require("browser")
    program = need(on_path("chromium"), "Chromium")
    with sync_playwright() as playwright:
        graphics = SOFTWARE_WEBGL_OPTIONS if webgl else ["--disable-gpu"]
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE_OPTIONS + graphics)


class ConsoleTab:
    """This class is one browser tab on the console, with the actions of a user.

    On exit it fails the test if there was a script error, a violation of the Content Security
    Policy, or a request to another site.
    """

    def __init__(self, browser, url, **options):
        self.url, self.faults = url, []
        self.page = page = browser.new_page(viewport={"width": 1280, "height": 800}, **options)
        page.set_default_timeout(TIMEOUT_MS)
        page.on("pageerror", self.faults.append)
        page.on("console", self._check_console_message)
        page.on("request", self._check_request)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.page.close()
        assert failure or not self.faults

    def _check_console_message(self, message):
        if "Policy" in message.text:
            self.faults.append(message.text)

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
        """Open a page through the navigation bar."""
        self.page.get_by_role("navigation").get_by_role("link", name=name).click()
        expect(self.page.get_by_role("heading", level=1)).to_contain_text(name)

    def open_exam(self, text):
        """Search for an exam, and open the only result."""
        self.search(text)
        self.page.locator("tbody a").click()
        self.expect_text("Timeline")

    def search(self, text):
        field = self.page.get_by_role("searchbox", name="Find an exam")
        field.fill(text)
        field.press("Enter")
        expect(self.page.get_by_label("Name, ID or accession number")).to_have_value(text)
        self.wait_until_loaded()

    def row(self, text):
        """Return the table rows and list items that contain the text."""
        return self.page.locator("main tbody tr, main li").filter(has_text=text)

    def press(self, label, within=None):
        """Click the button with this label."""
        (within or self.top).get_by_role("button", name=label, exact=True).click()

    def follow(self, label, within=None):
        """Click the link with this label."""
        (within or self.top).get_by_role("link", name=label, exact=True).click()

    def fill(self, values):
        """Fill in a form. The keys of `values` are the labels of its fields."""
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

    def expect_text(self, text):
        """Wait until the text is visible, and fail if it does not appear."""
        expect(self.page.get_by_text(text).filter(visible=True).first).to_be_visible()

    def download(self, click):
        """Call `click`, and return the name and the bytes of the file that it downloads."""
        with self.page.expect_download() as started:
            click()
        return started.value.suggested_filename, Path(started.value.path()).read_bytes()

    def wait_until_loaded(self):
        """Wait until no part of the page is loading."""
        expect(self.page.locator(".live[aria-busy]")).to_have_count(0)

    def screenshot(self, name):
        """Wait for the page, and save a screenshot if DIMSEHUB_SCREENSHOTS names a folder."""
        self.wait_until_loaded()
        if folder := os.environ.get("DIMSEHUB_SCREENSHOTS"):
            self.page.wait_for_timeout(1500)  # Let the images load.
            self.page.screenshot(path=Path(folder) / f"{name}.png")
