"""Folders of format 1 open, whole, in every release. Never write the fixtures again."""

import shutil
from pathlib import Path

import pytest

import fedvr


@pytest.fixture
def folders(tmp_path):
    return Path(shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "copy"))


def test_a_run_opens_whole(folders):
    run = fedvr.load(folders / "run")
    assert (run.summary["format"], run.status, run.summary["rounds"]) == (1, "budget", 20)
    assert run.metrics["objective"][-1].as_py() == run.summary["objective"]
    for table in (run.clients, run.events):
        assert sum(table["bits_up"].to_pylist()) == run.summary["bits_up"]
    assert "in flight" in run.events["outcome"].to_pylist()
    assert run.model.shape == (3, 4)
    assert run.predict([[5.1, 3.5, 1.4, 0.2]])[0] in (0, 1, 2)


def test_its_checkpoint_resumes_to_what_its_scenario_gives(folders):
    fresh = fedvr.run(folders / "run/scenario.toml", overrides={"stop.rounds": 60})
    rows = []
    resumed = fedvr.resume(folders / "run", overrides={"stop.rounds": 60}, callback=rows.append)
    assert rows[0]["round"] > 20
    # The checkpoint may come from another processor, whose last digits differ.
    assert resumed.model == pytest.approx(fresh.model, rel=1e-5, abs=1e-7)
    for column in ("round", "bits_up", "bits_down"):
        assert resumed.metrics[column] == fresh.metrics[column]
    assert resumed.events["outcome"] == fresh.events["outcome"]


def test_a_comparison_opens_and_makes_its_report(folders, command):
    comparison = fedvr.load(folders / "comparison")
    assert comparison.runs["variant"].to_pylist() == ["plain", "natural"]
    assert comparison.trials.num_rows > 0
    assert comparison.result("natural").status == "reached"
    assert command("report", folders / "comparison")[0] == 0
