import pytest

from harness.console import note, progress_bar


@pytest.mark.filterwarnings("error")
def test_in_a_notebook_progress_is_plain_text_that_needs_no_widgets(monkeypatch, capsys):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    note("under way")
    with progress_bar(1) as advance:
        advance()
    assert "under way" in capsys.readouterr().err
