import re

import pytest
from astropy.table import Table
from click.testing import CliRunner

from xsifter._stages.reading import read_observation
from xsifter.cli import main


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def test_simulate_draws_what_it_is_asked_for(tmp_path):
    options = "--exposure 2000 --pointing 10 -30 --roll 40 --aimpoint s --ccds 6,7 --gap 0,500 --dither old"
    things = "--source 10,-30.01,200 --burst 10.01,-30,50,700,60 --extended 10,-30,90,5 --source 11,-30,50"
    outcome = run("simulate", "-o", tmp_path, *options.split(), *things.split())
    assert outcome.exit_code == 0 and "11.00000, -30.00000 is off the chips" in outcome.stderr
    observation, truth = read_observation(tmp_path), Table.read(tmp_path / "truth.csv")
    assert (observation.aimpoint, observation.pointing.roll, len(observation.chips)) == ("S", 40, 2)
    assert truth["kind"].tolist() == ["steady", "steady", "burst", "extended"]
    assert truth["dec"][0] == pytest.approx(-30.01) and 150 < truth["photons"][0] < 250
    assert run("simulate", "-o", tmp_path).exit_code == 2


@pytest.mark.parametrize("words", [["--source", "1,2"], ["--ccds", "x"], ["--exposure", "-5"]])
def test_simulate_refuses_in_one_line(tmp_path, words):
    outcome = run("simulate", "-o", tmp_path / "out", *words)
    assert outcome.exit_code == 2 and outcome.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_demo_finds_a_burst_that_the_summed_image_misses(tmp_path):
    outcome = run("demo", "-o", tmp_path)
    assert outcome.exit_code == 0, outcome.output
    put_in, found = re.search(r"30 photons or more +(\d+) +(\d+)", outcome.stdout).groups()
    assert put_in == found
    assert re.search(r"missed +[\d.]+ sigma", outcome.stdout)
    names = {"evt2.fits.gz", "truth.csv", "sources.fits", "transients.fits", "report.html"}
    assert names <= {path.name for path in tmp_path.iterdir()}
