"""The paragraph for a methods section follows the run that it describes."""

import re

import astropy
import yaml

import dehalo
from dehalo._campaign.methods import paragraph, reminders
from dehalo._config.files import WORKFLOW
from dehalo._config.scientific import scientific_settings
from dehalo._config.settings import resolve
from dehalo._formats.methods import WORKS, write_methods

FRAMES = [{"status": "ok", "steps": ["dark", "flat"]}, {"status": "ok", "steps": ["dark"]}, {"status": "failed"}]
MOON = {"kind": "moon", "pipeline_kind": "moon"}
ORBIT = {"kind": "moon", "origin": "measured", "errors": "gaussian"}


def described(changes=None, *, frames=2, tracks=(MOON,), orbits=(), size=None):
    settings = scientific_settings(resolve(("test", changes or {})))
    return paragraph(
        FRAMES,
        [{"frames": frames, "moons": tracks, "span": [-17.5, 17.5]}],
        [{"orbits": orbits, "size": size}],
        settings,
    )


def test_it_states_the_counts_and_versions_and_only_the_steps_taken():
    text = described()
    assert f"2 frames with dehalo {dehalo.__version__}" in text and f"Astropy {astropy.__version__}" in text
    assert "dark subtraction (2 frames) and flat-fielding (1 frame)" in text and "were the defaults." in text
    assert "spanning up to 35 minutes" in text
    assert not re.search("sky|orbit|emcee|inspection|of one frame", text)
    assert "tracks" not in described(frames=1)
    assert "1 input that failed" in reminders(FRAMES)[1]
    assert paragraph(FRAMES[2:], [], [], scientific_settings(resolve())).startswith("No frame could be reduced")


def test_an_epoch_of_one_frame_is_given_the_stricter_of_the_two_false_alarm_probabilities():
    assert "below 0.01 per frame" in described(frames=1)
    assert "below 0.003 per frame" in described({"detect": {"false_alarm": 0.003}}, frames=1)


def test_changed_settings_are_stated_and_paths_are_not(tmp_path):
    (secret := tmp_path / "secret.csv").touch()
    text = described({"combine": {"false_alarm": 0.002}, "frame_sheet": str(secret), "run": {"retries": 3}})
    assert "below 0.002 per epoch" in text and "except for combine.false_alarm = 0.002." in text
    assert "corrects header values" in text and "secret" not in text


def test_only_verdicts_that_overrule_the_pipeline_are_counted():
    tracks = [MOON, MOON | {"kind": "rejected"}, {"kind": "rejected", "pipeline_kind": "marginal"}]
    assert re.search("accepted 0 candidates .* rejected 1 that", described(tracks=tracks))


def test_it_says_where_an_orbits_origin_and_a_density_came_from():
    text = described(orbits=[ORBIT | {"measured_from": "mixed"}], size={"size_from": "user"})
    assert "centre of figure" in text and "a sphere with an adopted diameter." in text
    assert not re.search("figure|Densities", described(orbits=[ORBIT]) + described(size={"size_from": "outlines"}))


def test_the_references_are_the_works_that_the_paragraph_names(tmp_path):
    orbits = [ORBIT | {"errors": "sampled"}, ORBIT | {"origin": "search"}]
    full = described({"ephemeris": "horizons"}, orbits=orbits)
    assert "JPL Horizons" in full and "1 further moon" in full
    for text, keys in ((full, set(WORKS)), (described(orbits=[ORBIT]), set(WORKS) - {"foreman-mackey2013"})):
        write_methods(tmp_path, text, reminders(FRAMES))
        assert set(re.findall(r"@\w+\{(.*),", (tmp_path / "methods.bib").read_text())) == keys
        assert ("10.1086/670067" in (tmp_path / "methods.txt").read_text()) == (text == full)


def test_the_citation_file_gives_this_version():
    assert yaml.safe_load((WORKFLOW / "CITATION.cff").read_text())["version"] == dehalo.__version__
