from tpm.cli import progress


def test_a_log_gets_no_line_from_quick_work_and_no_line_twice(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LINE_PERIOD_S", 3600)
    with progress.show_progress() as show:
        show("quick", 0.5)
    monkeypatch.setattr(progress, "LINE_PERIOD_S", 0)
    with progress.show_progress() as show:
        for share in (0.25, 0.251, 0.5):
            show("slow", share)
    assert capsys.readouterr() == ("", "[ 25%] slow\n[ 50%] slow\n")
