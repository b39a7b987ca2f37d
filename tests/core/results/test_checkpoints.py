from types import SimpleNamespace

from etmpc.core.results.run import sinks


def test_one_slow_write_does_not_leave_the_summary_stale(tmp_path, monkeypatch):
    clock, written = SimpleNamespace(now=0.0), []

    def summary():
        clock.now += 0.001 if written else 0.1
        written.append(clock.now)
        return {"status": "running"}

    monkeypatch.setattr(sinks, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    sink = sinks.FolderSink(tmp_path)
    while clock.now < 2:
        clock.now += 0.01
        sink.checkpoint(summary)
    sink.close({})
    assert written[1] - written[0] < 1
    assert 0.25 < written[2] - written[1] < 0.3
