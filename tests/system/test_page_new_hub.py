"""These tests use the console in a real browser, each on a new and empty hub."""

import re

from playwright.sync_api import expect

from tests.support import dcmtk, demo_hub
from tests.support.console_browser import ConsoleTab
from tests.support.demo_hub import PAGES
from tests.support.hubs import TOKEN
from tests.support.processes import free_port

# These fixtures are shared with related test modules.
browser = demo_hub.browser


def test_an_empty_hub_says_so_on_every_page_and_accepts_a_token(browser, start_hub):
    with ConsoleTab(browser, start_hub().console.url, color_scheme="dark") as visitor:
        visitor.page.goto(f"{visitor.url}/sign-in?code=stale")
        visitor.expect_text("That link has expired")
        visitor.sign_in("wrong")
        visitor.expect_text("This token is invalid or has been revoked.")
        visitor.screenshot("sign-in")

        visitor.sign_in(TOKEN)
        for name, said in PAGES.items():
            visitor.open(name)
            visitor.expect_text(said)
            visitor.screenshot(f"empty-{name}")
        for address in ("exam?study=1.2.3", "viewer?study=1.2.3", "remote", "peer?title=X", "x"):
            visitor.page.goto(f"{visitor.url}/#/{address}")
            visitor.expect_text(re.compile("no record|no images|No peer has|Page not found"))

        def background():
            return visitor.page.evaluate("getComputedStyle(document.body).backgroundColor")

        dark = background()
        visitor.press("Switch theme", visitor.page)
        visitor.page.reload()
        visitor.expect_text("Page not found")
        assert int(re.search(r"\d+", dark)[0]) < 50 < 200 < int(re.search(r"\d+", background())[0])

        visitor.press("Sign out", visitor.page)
        visitor.expect_text("Sign in to dimsehub")


def test_a_refused_caller_becomes_a_peer_in_one_dialog(browser, start_hub):
    hub = start_hub({"dicom": {"host": "127.0.0.1", "allow_unknown_callers": False}})

    def echo():
        return dcmtk.run("echoscu", "-aet", "NEW_CT", *dcmtk.to(hub), check=False).returncode

    with ConsoleTab(browser, hub.console.url) as admin:
        assert echo() != 0
        admin.sign_in(TOKEN)
        admin.press("Add as a peer", admin.row("NEW_CT was refused"))
        admin.expect_text("Nothing needs attention.")
        assert echo() == 0

        admin.open("Peers")
        admin.follow("NEW_CT")
        admin.expect_text("rejected")
        admin.press("Contexts", admin.row("released"))
        admin.expect_text("Verification")
        admin.screenshot("contexts")
        admin.press("Close")
        admin.press("Edit")
        admin.top.get_by_text("More settings").click()
        admin.fill({"Port": free_port(), "As JSON": '{"servces": []}'})
        admin.press("Save")
        expect(admin.top.get_by_role("alert")).to_contain_text("services")
        admin.screenshot("peer-dialog")
