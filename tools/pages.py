"""What the manual consists of."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC_MODULES = [
    *("harness", "harness.analysis", "harness.plots"),
    *("analytic", "analytic.planning", "analytic.testing"),
]
