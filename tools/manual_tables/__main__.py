"""`make docs`: rewrite what the manual generates."""

from tools.manual_tables.markers import refreshed
from tools.pages import PAGES

for page in PAGES:
    page.write_text(refreshed(page.read_text("utf-8")), "utf-8")
