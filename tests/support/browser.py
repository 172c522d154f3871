"""Headless Chromium and Firefox, with their own background traffic switched off.

Both browsers run in a time zone that no study has, so a time on the browser's clock is noticed.
"""

import os
import shutil
import sys
from pathlib import Path

import pytest

ENVIRONMENT = {"TZ": "Asia/Kathmandu", "MOZ_REMOTE_SETTINGS_DEVTOOLS": "1"}
CHROMIUM_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
FIREFOX_PREFERENCES = {
    "app.normandy.enabled": False,
    "app.update.disabledForTesting": True,
    "browser.newtabpage.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.downloads.enabled": False,
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "dom.push.connection.enabled": False,
    "extensions.getAddons.cache.enabled": False,
    "extensions.systemAddon.update.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    "toolkit.telemetry.enabled": False,
}


def open_chromium():
    """A Selenium driver, to use in `with`."""
    from selenium import webdriver

    browser, driver = _programs("chromium", "chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location, options.enable_bidi = browser, True
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*CHROMIUM_FLAGS, *(["--no-sandbox"] if as_root else [])):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver, env=os.environ | ENVIRONMENT))


def open_firefox():
    """A Selenium driver, to use in `with`."""
    from selenium import webdriver

    browser, driver = _programs("firefox-esr", "geckodriver")
    options = webdriver.FirefoxOptions()
    options.binary_location, options.enable_bidi = browser, True
    options.add_argument("--headless")
    for name, value in FIREFOX_PREFERENCES.items():
        options.set_preference(name, value)
    service = webdriver.FirefoxService(driver, env=os.environ | ENVIRONMENT)
    return webdriver.Firefox(options, service)


def _programs(*names):
    """Their paths, which keep Selenium from downloading any. Skips the test if one is absent."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    found = [shutil.which(name, path=path) for name in names]
    if not all(found):
        pytest.skip(f"{' and '.join(names)} are not both installed. .ci/run shows how to get them")
    return found
