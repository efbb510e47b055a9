"""Pages in headless Chromium, watched for errors and for requests that leave them."""

import json
from contextlib import contextmanager
from dataclasses import dataclass, field

from tests.support.paths import program

DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 375, "height": 740}
HOSTILE = ['<img src=x onerror="alert(1)">', "</script><b>'q'&amp;", "=SUM(A1)", "Подстанция 変電所"]

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    executable = program("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


@dataclass
class Visit:
    page: object
    errors: list = field(default_factory=list)
    """From the console, uncaught exceptions, and dialogs that a script opened."""
    outside: list = field(default_factory=list)

    def text(self, selector="body"):
        return self.page.locator(selector).first.inner_text()

    def overflowing(self):
        """Elements that reach past the window's sides."""
        return self.page.evaluate("""() => [...document.querySelectorAll('body *:not(svg *)')]
            .filter((one) => !one.closest('#js-plotly-tester'))
            .filter((one) => { const box = one.getBoundingClientRect();
                return box.width && (box.left < -1 || box.right > document.documentElement.clientWidth + 1); })
            .map((one) => one.outerHTML.slice(0, 120))""")


@contextmanager
def visit(browser, url, size=DESKTOP):
    """Any request that does not begin with `url` is recorded and stopped."""
    context = browser.new_context(viewport=size)
    context.set_default_timeout(120_000)
    seen = Visit(context.new_page())

    def stop(route):
        seen.outside.append(route.request.url)
        route.abort()

    context.route(lambda address: not address.startswith(url), stop)
    seen.page.on("console", lambda line: seen.errors.append(line.text) if line.type == "error" else None)
    seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
    seen.page.on("dialog", lambda dialog: (seen.errors.append(f"dialog {dialog.message}"), dialog.dismiss()))
    try:
        seen.page.goto(url)
        yield seen
    finally:
        context.close()


@contextmanager
def report(browser, path, size=DESKTOP):
    """A report, once its plots are drawn."""
    with visit(browser, path.absolute().as_uri(), size) as seen:
        seen.page.wait_for_selector("body[data-drawn]", state="attached")
        yield seen


def figures_in(path):
    """The plotly figures of a report, without a browser."""
    text = path.read_text(encoding="utf-8")
    return json.loads(text.partition('id="figures">')[2].partition("</script>")[0])
