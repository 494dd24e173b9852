"""A guard serves several commands only where that can leave no process behind."""

import os
from pathlib import Path

from harness.processes import ProcessGroups


def test_only_a_clean_end_of_a_single_process_hands_its_guard_on():
    def group(ending="", **options):
        script = f"cut -d ' ' -f 5 /proc/$$/stat; {ending}"
        groups.run(["sh", "-c", script], Path(), os.environ, **options)
        return int(Path("stdout").read_text())

    with ProcessGroups() as groups:
        first = group(is_one_process=True)
        assert group("exit 1", is_one_process=True) == first
        assert len({first, group(), group(), last := group(is_one_process=True)}) == 4
    assert not Path(f"/proc/{last}").exists()
