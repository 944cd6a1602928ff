"""Using a page as a person would: by its labels, and with the keyboard."""

import base64
from urllib.parse import urljoin

from selenium.common.exceptions import WebDriverException
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from tests.federation import ROOT, eventually

AXE = ROOT / "build/node_modules/axe-core/axe.min.js"
SCREENSHOTS = ROOT / "results/screenshots"
WIDE, NARROW = 1180, 360


class Browser:
    def __init__(self, driver, downloads, entrance):
        self.driver, self.downloads, self.entrance = driver, downloads, entrance
        driver.get(entrance)

    def open(self, path):
        self.driver.get(urljoin(self.entrance, path))

    @property
    def text(self):
        try:
            return self.driver.find_element(By.TAG_NAME, "main").text
        except WebDriverException:  # between two pages
            return ""

    def until(self, words):
        eventually(lambda: words in self.text, 120)

    def press(self, label):
        named = f"(//a | //button | //summary)[starts-with(normalize-space(), '{label}')]"
        self.driver.find_element(By.XPATH, named).send_keys(Keys.ENTER)

    def field(self, label):
        found = self.driver.find_element(
            By.XPATH, f"//label[starts-with(normalize-space(), '{label}')]"
        )
        target = found.get_attribute("for")
        return (
            self.driver.find_element(By.ID, target)
            if target
            else found.find_element(By.TAG_NAME, "input")
        )

    def fill(self, **values):
        for label, value in values.items():
            if (field := self.field(label)).tag_name == "select":
                Select(field).select_by_visible_text(value)
            else:
                field.clear()
                field.send_keys(value)

    def downloaded(self, name):
        return eventually(lambda: (path := self.downloads / name).exists() and path.read_text())

    def inspect(self, name):
        """Wide and narrow: accessible, with no sideways scrolling, and within its own policy."""
        driver = self.driver
        SCREENSHOTS.mkdir(parents=True, exist_ok=True)
        driver.execute_script(AXE.read_text())
        for width in (NARROW, WIDE):
            size = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
            driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            shot = driver.execute_cdp_cmd("Page.captureScreenshot", {"captureBeyondViewport": True})
            (SCREENSHOTS / f"{name}-{width}.png").write_bytes(base64.b64decode(shot["data"]))
            assert driver.execute_script("return document.documentElement.scrollWidth") <= width, (
                name
            )
            found = driver.execute_async_script("axe.run().then(r => arguments[0](r.violations))")
            assert [(v["id"], v["nodes"][0]["html"]) for v in found] == [], name
        assert driver.execute_script("return [...document.images].every(i => i.naturalWidth)")
        complaints = [entry["message"] for entry in driver.get_log("browser")]
        assert [each for each in complaints if "responded with a status of 4" not in each] == []
