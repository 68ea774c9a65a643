"""Headless Chromium, and the dashboard in it."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.common.by import By

_FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--window-size=1440,1150",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]  # fmt: skip


def why_no_browser():
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        return "it needs chromium and chromedriver on the PATH"
    return None


class Page:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return self.find(selector).text

    def on_map(self, expression, *arguments):
        """Evaluate JavaScript in which `cy` is the map's graph, and `given` the arguments."""
        return self.driver.execute_script(
            "const given = arguments;"
            f"return import('/static/main.js').then(({{map: {{cy}}}}) => {expression});",
            *arguments,
        )

    def click_switch(self, name):
        """A real click, where the switch is drawn."""
        x, y = self.on_map(
            "cy.nodes().filter((node) => node.data('name') === given[0]).map((node) => "
            "[node.renderedPosition('x') - cy.width() / 2,"
            " node.renderedPosition('y') - cy.height() / 2])[0]",
            name,
        )
        pointer = webdriver.ActionChains(self.driver, duration=0)
        pointer.move_to_element_with_offset(self.find("#map"), round(x), round(y)).click().perform()

    def errors(self):
        return [entry for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]


@contextmanager
def opened(url):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in _FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        driver.get(url)
        yield Page(driver)
