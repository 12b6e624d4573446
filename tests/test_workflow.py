"""Through the real workflow: what is redone, and what is left after a fault."""

import os
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from faulty import HOLD, copy_of_the_code, prepend, wait_until
from support import command, dehalo_run, receipts, rules_run, table, write_frame

from dehalo._workflow.digests import files_of, modules_of
from dehalo._workflow.ledger import RULES

slow = pytest.mark.slow
CHAIN = {"calibrate": 1, "core_fit": 1, "deconvolve": 1, "detect": 1, "cut_body": 1, "plot_frame": 1}
SUMMARIES = {"summarise": 1, "report": 1}
BODY = {"measure_body": 1, "publish_body": 1, "export_adam": 1}
COMBINED = {"combine_epoch": 1, "publish_epoch": 1, "fit_orbits": 1, "publish_target": 1} | BODY | SUMMARIES


def call(folder, *words):
    return ("run", folder / "raw", "--out", folder / "out", "--cores", 2, *words)


def redone(folder, *words, **options):
    return rules_run(folder / "out", *call(folder, *words), **options)


@pytest.fixture
def done(tmp_path):
    """A finished campaign of one frame."""
    write_frame(tmp_path / "raw" / "a.fits")
    dehalo_run(*call(tmp_path))
    return tmp_path


def test_help_imports_no_numerical_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *command("--help")[1:]], capture_output=True, text=True, check=True
    )
    assert "simulate" in result.stdout
    assert not any(name in result.stderr for name in ("numpy", "scipy", "astropy", "snakemake"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "detect.treshold=6"], "detect.threshold"),
        (["--set", "threshold"], "KEY=VALUE"),
        (["--set", "ephemeris=nowhere.txt"], "nowhere.txt"),
        (["--set", "instrument.name=hubble"], "nirc2"),
        (["--profile", "nowhere"], "no such profile"),
        (["--cores", "0"], "above zero"),
    ],
)
def test_a_wrong_call_starts_nothing(tmp_path, words, message):
    write_frame(tmp_path / "raw" / "a.fits")
    assert message in dehalo_run(*call(tmp_path, *words), status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_snakefile_and_a_plan_of_known_files_import_no_astropy():
    modules = "dehalo._cli.run, dehalo._workflow.environment, dehalo._workflow.schedule"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"astropy", "scipy", "matplotlib"} & set(loaded)


def test_no_rule_imports_photutils_before_it_calls_it():
    modules = sorted({module for rule in RULES for module in modules_of(rule)})
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"photutils", "scipy.signal", "dehalo._combine.epoch"} & set(loaded) == {"dehalo._combine.epoch"}


def test_init_writes_a_config_that_works_and_never_overwrites(tmp_path):
    write_frame(tmp_path / "raw" / "a.fits")
    dehalo_run("init", tmp_path)
    assert "not done yet" in dehalo_run(*call(tmp_path, "--config", tmp_path / "config.yaml", "--dry-run")).stdout
    assert not (tmp_path / "out").exists()
    assert "there already" in dehalo_run("init", tmp_path, status=2).stderr


def test_no_stage_imports_a_later_one():
    stages = ["_calibrate", "_core_fit", "_deconvolve", "_detect", "_combine", "_orbits", "_report"]
    for index, rule in enumerate(["calibrate", "core_fit", "deconvolve", "detect", "combine_epoch", "fit_orbits"]):
        used = {path.parent.name for path in files_of(rule)}
        assert stages[index] in used
        assert not used & set(stages[index + 1 :])


@slow
def test_settings_frames_and_sheet_rows_redo_exactly_what_depends_on_them(done):
    assert redone(done) == {}
    os.utime(done / "raw" / "a.fits")
    assert redone(done) == {}
    stricter = ("--set", "detect.threshold=6")
    assert "setting changed: detect.threshold" in dehalo_run(*call(done, *stricter, "--dry-run")).stdout
    assert redone(done, *stricter) == {"detect": 1, "cut_body": 1, "plot_frame": 1} | COMBINED
    write_frame(done / "raw" / "b.fits", seed=2, minute=600)
    assert redone(done, *stricter) == CHAIN | COMBINED
    (done / "sheet.csv").write_text("path,up_pa_deg\nb.fits,120\n")
    sheet = (*stricter, "--set", f"frame_sheet={done / 'sheet.csv'}")
    assert redone(done, *sheet) == CHAIN | COMBINED
    assert list(table(done / "out" / "frames.ecsv")["up_pa_deg"]) == [30, 120]
    (done / "raw" / "b.fits").unlink()
    assert (
        redone(done, *stricter)
        == dict.fromkeys(("fit_orbits", "publish_target", "publish_body", "export_adam"), 1) | SUMMARIES
    )
    assert (
        len(table(done / "out" / "frames.ecsv"))
        == len(table(done / "out" / "astrometry.ecsv"))
        == len(list((done / "out" / "epochs").iterdir()))
        == 1
    )


@slow
def test_changed_content_code_and_deleted_products_are_redone_but_a_reinstall_is_not(done):
    path = done / "raw" / "a.fits"
    before = path.stat()
    write_frame(path, seed=2)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert redone(done) == CHAIN | COMBINED
    environment = copy_of_the_code(done / "site")
    finished = receipts(done / "out")
    dehalo_run(*call(done, "--", "--quiet"), env=environment)  # with arguments, Snakemake itself decides
    assert receipts(done / "out") == finished
    with (done / "site" / "dehalo" / "_detect" / "classic.py").open("a") as module:
        module.write("# edited\n")
    assert redone(done, env=environment) == {"detect": 1, "cut_body": 1, "plot_frame": 1} | COMBINED
    next((done / "out" / "epochs").glob("*/stack.fits")).unlink()
    assert redone(done, env=environment) == {rule: 1 for rule in COMBINED if rule not in BODY}
    os.truncate(next((done / "out" / "frames").glob("*/detection.fits")), 2880)
    said = dehalo_run(*call(done, "--dry-run"), env=environment).stdout
    assert re.search(r"detect +1 +a product is missing or cut short", said) and "deconvolve" not in said


@slow
def test_a_changed_calibration_redoes_the_frames_that_use_it(tmp_path):
    write_frame(tmp_path / "raw" / "a.fits")
    for level in (1.0, 2.0):
        fits.writeto(
            tmp_path / "raw" / "dark.fits",
            np.random.default_rng(0).normal(level, 1, (128, 128)),
            fits.Header({"IMAGETYP": "dark", "EXPTIME": 60}),
            overwrite=True,
        )
        assert (
            redone(tmp_path, "--set", "instrument.raw=true") == {"master_dark": 1, "bad_pixels": 1} | CHAIN | COMBINED
        )
    calibrated = fits.getdata(next((tmp_path / "out" / "frames").glob("*/calibrated.fits")), "SCI")
    assert np.mean(fits.getdata(tmp_path / "raw" / "a.fits") - calibrated) == pytest.approx(2, abs=0.05)


@slow
def test_dropped_intermediates_and_injection(tmp_path):
    write_frame(tmp_path / "raw" / "a.fits")
    lean = ("--set", "run.keep_intermediates=false", "--set", "inject.enabled=true", "--set", "inject.rounds=1")
    assert redone(tmp_path, *lean) == CHAIN | COMBINED | {"inject": 1}
    (folder,) = (tmp_path / "out" / "frames").iterdir()
    assert sorted(path.name for path in folder.glob("*.fits")) == ["cutout.fits", "detection.fits"]
    (next((tmp_path / "out" / "epochs").glob("*/body.fits"))).unlink()
    assert redone(tmp_path, *lean) == {rule: 1 for rule in COMBINED if rule not in ("combine_epoch", "publish_target")}
    assert table(folder / "injections.ecsv")["found"].any()
    assert redone(tmp_path, *lean) == {}


@slow
def test_the_cache_serves_another_campaign_but_nothing_stale(tmp_path):
    write_frame(tmp_path / "raw" / "a.fits")

    def computed(out, *words, **options):
        dehalo_run(
            "run",
            tmp_path / "raw",
            "--out",
            tmp_path / out,
            "--set",
            f"run.cache={tmp_path / 'cache'}",
            *words,
            **options,
        )
        assert len(table(tmp_path / out / "astrometry.ecsv")) == 1
        log = next((tmp_path / out / ".snakemake" / "log").iterdir()).read_text()
        return set(re.findall(r"Moving output file \S+/(\w+)\.done to cache", log))

    assert computed("one") == set(CHAIN)
    assert computed("two") == set()
    environment = copy_of_the_code(tmp_path / "site")
    with (tmp_path / "site" / "dehalo" / "_deconvolve" / "wings.py").open("a") as module:
        module.write("# edited\n")
    assert computed("three", env=environment) == {"deconvolve", "detect", "cut_body", "plot_frame"}


def has_ended(job):
    try:
        return job.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start_until_held(folder, held, environment):
    """A run, and its job that waits to be killed."""
    held.write_text("")
    process = subprocess.Popen(
        command(*call(folder)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        env=environment | {"HELD": str(held)},
    )
    wait_until(lambda: held.read_text() or process.poll() is not None)
    return process, psutil.Process(int(held.read_text()))


@slow
def test_the_same_command_finishes_after_every_kind_of_kill(tmp_path):
    write_frame(tmp_path / "raw" / "a.fits")
    environment, held = copy_of_the_code(tmp_path / "site"), tmp_path / "held"
    prepend(tmp_path / "site", "core_fit", HOLD)
    for number, send in (
        (signal.SIGKILL, os.killpg),
        (signal.SIGKILL, os.kill),
        (signal.SIGINT, os.killpg),
        (signal.SIGTERM, os.kill),
        (signal.SIGHUP, os.kill),
    ):
        process, job = start_until_held(tmp_path, held, environment)
        assert "another run" in dehalo_run(*call(tmp_path), status=2).stderr
        send(process.pid, number)
        assert process.wait() == (-9 if number == signal.SIGKILL else 130)
        wait_until(lambda job=job: has_ended(job))
        assert "1 pending" in dehalo_run("status", tmp_path / "out").stdout
    (folder,) = (tmp_path / "out" / "frames").iterdir()
    (folder / "detection.fits").write_bytes(b"SIMPLE  = half a file")
    dehalo_run(*call(tmp_path), env=environment)
    assert len(table(tmp_path / "out" / "astrometry.ecsv")) == 1
    assert "1 done" in dehalo_run("status", tmp_path / "out").stdout


@slow
def test_the_same_command_finishes_after_writes_failed(tmp_path):
    write_frame(tmp_path / "raw" / "a.fits")

    def nearly_full_disk():  # the first two products fit, and deconvolved.fits is cut short
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    dehalo_run(*call(tmp_path, "--set", "run.retries=0"), status=1, preexec_fn=nearly_full_disk)
    assert sorted(path.name for path in (tmp_path / "out" / "frames").glob("*/*")) == ["calibrated.fits", "core.fits"]
    dehalo_run(*call(tmp_path))
    assert list(table(tmp_path / "out" / "frames.ecsv")["status"]) == ["ok"]


@slow
@pytest.mark.parametrize(
    ("fault", "cause"), [("raise MemoryError('no room')", "no room"), ("import os; os.kill(os.getpid(), 9)", "killed")]
)
def test_a_frame_that_crashes_is_failed_and_the_summary_is_written(tmp_path, fault, cause):
    for minute, name in enumerate("ab"):
        write_frame(tmp_path / "raw" / f"{name}.fits", minute=minute)
    environment = copy_of_the_code(tmp_path / "site")
    prepend(tmp_path / "site", "core_fit", f"import sys\nif sys.argv[1].startswith('b-'):\n    {fault}\n")
    said = dehalo_run(*call(tmp_path), status=1, env=environment).stdout
    good, bad = table(tmp_path / "out" / "frames.ecsv")
    assert (good["status"], bad["status"]) == ("ok", "failed")
    assert cause in bad["message"] and Path(bad["log"]).name in said
    assert len(table(tmp_path / "out" / "astrometry.ecsv")) == 1
    assert "1 failed" in dehalo_run("status", tmp_path / "out", status=1).stdout
