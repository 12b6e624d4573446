"""Verdicts: how they are read and matched, and the walk-through with a real browser in the loop."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import dehalo_run, receipts, table

from dehalo._config.files import WORKFLOW
from dehalo._errors import ConfigError
from dehalo._formats.latex import escaped, rounded
from dehalo._formats.vetting import by_epoch, judged, read_verdicts

EPOCH = "Rock-20240709T060000"
NOTE = '=1+1 <img src=x onerror="document.title=1"> \\input{x} 50%, é'
TRACK = {
    "mjd": 60500.25,
    "east_mas": 300.0,
    "north_mas": -20.5,
    "v_east_mas_min": 2.0,
    "v_north_mas_min": 0.0,
    "kind": "marginal",
}
TABLE = f"epoch,east_mas,north_mas,verdict,note\n{EPOCH},301.5,-20.5,accept,'=ok\n{EPOCH},0,0,,not sure\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", ";").replace(".5", ",5").replace("accept", "Accept").encode(),
        ("My verdicts\r\n\r\n" + TABLE.replace(",", "\t").replace("'", "")).encode("utf-16"),
        TABLE.replace("not sure", "incertain à voir").encode("cp1252"),
    ],
)
def test_the_table_reads_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "v.csv").write_bytes(content)
    assert read_verdicts(str(tmp_path / "v.csv")) == [
        {"epoch": EPOCH, "east_mas": 301.5, "north_mas": -20.5, "verdict": "accept", "note": "=ok"}
    ]


def test_an_unknown_verdict_is_refused(tmp_path):
    (tmp_path / "v.csv").write_text(TABLE.replace("accept", "maybe"))
    with pytest.raises(ConfigError, match=r"line 2.*neither accept nor reject"):
        read_verdicts(str(tmp_path / "v.csv"))


def test_a_verdict_follows_its_track_when_new_frames_rename_the_epoch_and_move_its_date():
    verdict = {
        "epoch": "Rock-20240709T063000",
        "mjd": 60500.25 + 30 / 1440,
        "east_mas": 360,
        "north_mas": -20,
        "verdict": "accept",
        "note": "",
    }
    stray = verdict | {"north_mas": 200}
    sorted_out = by_epoch([verdict, stray], [EPOCH, "Rock-20240710T060000", "Pebble-20240709T063000"])
    epoch = judged({"moons": [TRACK], "width_mas": 40}, sorted_out[EPOCH])
    assert (epoch["moons"][0]["kind"], epoch["moons"][0]["pipeline_kind"], epoch["unmatched"]) == (
        "moon",
        "marginal",
        [stray],
    )


def test_latex_is_rounded_to_its_errors_and_text_stays_text():
    assert [rounded(*pair) for pair in ((123.456, 0.52), (123.456, 0.123), (-0.01, 4.2), (1234.5, 47))] == [
        r"$123.5 \pm 0.5$",
        r"$123.46 \pm 0.12$",
        r"$0 \pm 4$",
        r"$1230 \pm 50$",
    ]
    assert escaped("Sylvia & 50%_a \\x\n") == r"Sylvia \& 50\%\_a \textbackslash{}x "


def test_a_reduction_shows_itself_in_a_notebook(reduced):
    assert len(re.findall(r"east [+-]\d+\.\d, north .* dmag \d\.\d\d", repr(reduced))) == 2
    assert [axes.get_title() for axes in reduced.plot().axes][3:] == ["Residuals", "Significance", "Detection limit"]


def reject_the_first(page_path, saved):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, errors = (
            playwright.chromium.launch(executable_path=shutil.which("chromium")).new_context(offline=True).new_page(),
            [],
        )
        page.on("pageerror", errors.append)
        page.goto(page_path.as_uri())
        page.wait_for_function("sheet.naturalWidth > 0")
        epoch = page.inner_text("#name a")
        assert page.inner_text("#name").startswith("Sylvia & 50%_a: moon")
        for key in ("+", "b", "b", "ArrowDown", "ArrowUp", "r", "n"):
            page.keyboard.press(key)
        page.keyboard.type(NOTE)
        page.keyboard.press("Enter")
        with page.expect_download() as download:
            page.keyboard.press("s")
        download.value.save_as(saved)
        assert not errors
    return epoch


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_walk_through_and_a_rejection_in_the_browser(tmp_path):
    text = (WORKFLOW / "docs" / "walkthrough.md").read_text().replace("target=Sim-nights", "target='Sylvia & 50%_a'")
    first, second = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    out, environment = (
        tmp_path / "results",
        os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
    )
    subprocess.run(["bash", "-ec", first], cwd=tmp_path, env=environment, check=True)
    (orbits,), fitted = out.glob("targets/*/orbits.ecsv"), receipts(out)
    points, rows = table(orbits)["points"][0], (out / "astrometry.tex").read_text().count(r"Sylvia \& 50\%\_a")
    epoch = reject_the_first(out / "report" / "vetting.html", tmp_path / "vetting.csv")
    with (tmp_path / "vetting.csv").open("r+", encoding="utf-8-sig", newline="") as saved:
        assert list(csv.reader(saved))[1][3:5] == ["reject", "'" + NOTE]
        saved.write(f"{epoch},5,5,accept,\r\n")
    subprocess.run(["bash", "-ec", second], cwd=tmp_path, env=environment, check=True)
    astrometry = table(out / "astrometry.ecsv")
    (row,) = astrometry[astrometry["kind"] != "moon"]
    assert (row["epoch"], row["kind"], row["pipeline_kind"], row["verdict_note"]) == (epoch, "rejected", "moon", NOTE)
    assert table(orbits)["points"][0] == points - 1
    assert (out / "astrometry.tex").read_text().count(r"Sylvia \& 50\%\_a") == rows - 1
    redone = {Path(key).name for key, date in receipts(out).items() if fitted[key] != date}
    assert redone.isdisjoint({"calibrate", "deconvolve", "detect", "combine_epoch"})
    assert "matches no candidate" in (out / "report" / "index.html").read_text()
    assert not any("<img src=x" in page.read_text() for page in out.rglob("*.html"))
    assert "0 failed" in dehalo_run("status", out).stdout
