import json

import pytest
from click.testing import CliRunner

from pathloom.cli import main


def test_each_algorithm_is_measured_beside_its_prediction(needs_lab):
    words = ["compare", "diamond-uneven", "--scale", "0.65", "-a", "rlsr,optimal", "--live"]
    words += ["--duration", "3", "--workers", "0", "--json"]
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    unsplit, optimal = (row["live"] for row in json.loads(done.stdout)["results"])
    assert unsplit["measured_loss"] == pytest.approx(unsplit["predicted_loss"], abs=0.04)
    assert unsplit["measured_loss"] > 0.08
    assert optimal["planned_mlu"] == pytest.approx(0.78, abs=0.01)
    assert optimal["measured_loss"] < 0.02
