import pytest

from .programs import tool


@pytest.fixture(scope="module")
def browser():
    path = tool("chromium", "chromium-browser", "google-chrome")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    """Opens a file, offline. The page must raise no error and ask for no other file."""
    page, trouble = browser.new_page(offline=True), []

    def open_file(path):
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda asked: asked.url.startswith((path.as_uri(), "data:")) or trouble.append(asked.url))
        page.goto(path.as_uri())
        return page

    yield open_file
    page.close()
    assert trouble == []
