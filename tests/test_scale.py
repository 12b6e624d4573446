"""The work of planning grows in proportion to the campaign. It is counted, never timed."""

import cProfile
import itertools
import json
import os
import pstats
import shutil
import signal

import numpy as np
import pytest
from astropy.io import fits
from support import settings, write_frame

from dehalo._errors import ConfigError
from dehalo._formats.atomic import write_json, write_text
from dehalo._inventory.epochs import in_time_order, psf_stars
from dehalo._inventory.grouping import PIXEL_KEYS, Calibrations
from dehalo._inventory.listing import list_files
from dehalo._workflow import ledger, register, staleness
from dehalo._workflow.briefs import StoredRows, brief_receipts
from dehalo._workflow.plan import check_format, make_plan
from dehalo._workflow.schedule import write_plan
from dehalo._workflow.workers import apart

PER_EPOCH, PER_TARGET = 5, 20


def pretend_to_run(keys, plan, root):
    for key in keys:
        for product in ledger.products_of(key):
            write_text(root / product, "text")
        lengths = {os.path.basename(product): 4 for product in ledger.products_of(key)}
        receipt = {"bytes": lengths, "missing": [], "recipe": plan.recipes[key], "signature": plan.signatures[key]}
        write_json(root / ledger.receipt_path(key), receipt | {"status": "ok"})


def calls_to_plan_one_more(folder, count):
    header = fits.getheader(write_frame(folder / "model.fits"))
    del header["DATE-OBS"]
    (folder / "raw").mkdir()

    def add(index):
        mjd = 60000 + index // PER_EPOCH + index % PER_EPOCH / 1440
        header.update({"OBJECT": f"target {index // PER_TARGET}", "MJD-OBS": mjd})
        fits.writeto(folder / "raw" / f"f{index}.fits", np.random.default_rng(index).random((32, 32)), header)

    for index in range(count):
        add(index)
    config, root = settings(inputs=[folder / "raw"]), folder / "out"
    pretend_to_run(write_plan(plan := make_plan(config, root), root, config["run"]), plan, root)
    add(count)
    with cProfile.Profile() as profile:
        jobs = write_plan(make_plan(config, root), root, config["run"], cores=2)
    assert [ledger.rule_of(key) for key in jobs].count("calibrate") == 1
    return pstats.Stats(profile).total_calls


@pytest.fixture
def registered(tmp_path):
    """A finished campaign of three frames: its config, its folder and its plan."""
    for index in range(3):
        write_frame(tmp_path / "raw" / f"f{index}.fits", seed=index + 1, minute=index)
    config, root = settings(inputs=[tmp_path / "raw"]), tmp_path / "out"
    pretend_to_run(write_plan(plan := make_plan(config, root), root, config["run"]), plan, root)
    register.write_register(plan.signatures, root)
    return config, root, plan


def test_the_register_spares_reading_the_receipts(registered, monkeypatch):
    _, root, plan = registered
    monkeypatch.setattr(staleness, "read_whole", lambda *_: pytest.fail("a receipt was read"))
    monkeypatch.setattr(register, "BLOCK", 4)
    for parts in (1, 2, 99):
        found = [register.done_jobs(root, keep_intermediates=True, part=part, parts=parts) for part in range(parts)]
        assert sorted(item for done in found for item in done.items()) == sorted(plan.signatures.items())


DAMAGE = {
    "lost product": lambda receipt, product: product.unlink(),
    "short product": lambda receipt, product: product.write_text("a"),
    "lost receipt": lambda receipt, product: receipt.unlink(),
    "other receipt": lambda receipt, product: write_text(receipt, receipt.read_text().replace('re": "', 're": "0')),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_register_leads_to_the_same_work_as_the_receipts(registered, damage):
    config, root, plan = registered
    key = next(key for key in plan.recipes if ledger.rule_of(key) == "detect")
    DAMAGE[damage](root / ledger.receipt_path(key), root / ledger.products_of(key)[-1])
    write_frame(root.parent / "raw" / "f2.fits", seed=4, minute=2)
    done, new = register.done_jobs(root, keep_intermediates=True), make_plan(config, root)
    standing = staleness.examine(new, root, keep_intermediates=True, done=done)
    assert plan.signatures.keys() - done.keys() == {key}
    assert standing == staleness.examine(new, root, keep_intermediates=True)
    assert [ledger.rule_of(key) for key in standing.reasons].count("detect") == 2


def test_a_copied_or_damaged_register_vouches_only_for_what_is_done(registered):
    _, root, plan = registered
    copy = shutil.copytree(root, root.with_name("copy"))
    assert register.done_jobs(copy, keep_intermediates=True) == plan.signatures
    first, *lines = (root / register.REGISTER).read_bytes().splitlines(keepends=True)
    (root / register.REGISTER).write_bytes(b"".join([first.rpartition(b" ")[0], b"\n\xff\x00 a b c\n\n", *lines]))
    assert list(register.done_jobs(root, keep_intermediates=True)) == list(plan.signatures)[1:]
    (root / register.REGISTER).unlink()
    assert register.done_jobs(root, keep_intermediates=True) == {}


@pytest.mark.slow
def test_each_finished_frame_adds_the_same_few_calls_to_a_plan(tmp_path):
    small, medium, large = (calls_to_plan_one_more(tmp_path / str(count), count) for count in (100, 200, 400))
    early, late = (medium - small) / 100, (large - medium) / 200
    assert late == pytest.approx(early, rel=0.02)  # one call for each pair of frames would add 300
    assert late < 1500


def entry_of(kind, mjd, **changes):
    setups = {"dark_setup": "1 s", "bias_setup": "fast", "flat_setup": "H", "thermal": False, "flat_ramp": False}
    facts = {"instrument": "camera", "shape": [64, 64], "exposure_s": 1.0, "excluded": False, "digest": "0"}
    return dict.fromkeys(PIXEL_KEYS) | setups | facts | {"id": f"{kind}-{mjd}", "kind": kind, "mjd": mjd} | changes


def calls_for_each(work, count):
    with cProfile.Profile() as profile:
        work(count)
    return pstats.Stats(profile).total_calls / count


def match_masters(nights):
    calibrations = Calibrations([entry_of(kind, 60000 + day) for day in range(nights) for kind in ("dark", "flat")])
    for day in range(nights):
        calibrations.flat(entry_of("science", 60000.2 + day))


def match_stars(nights):
    seen = {"matrix": [[1, 0], [0, 1]], "filter": "H"}
    stars = in_time_order(entry_of("science", 60000 + day, target="star", **seen) for day in range(nights))
    for day, star in enumerate(stars):
        assert psf_stars([entry_of("science", 60000.2 + day, target="rock", psf_star=False, **seen)], stars) == [star]


@pytest.mark.parametrize("work", [match_masters, match_stars])
def test_a_night_finds_its_calibrations_and_stars_without_going_through_the_others(work):
    assert calls_for_each(work, 400) < 1.2 * calls_for_each(work, 100)


def test_the_dark_is_of_the_frames_own_size_if_possible_and_then_the_nearest():
    rng = np.random.default_rng(0)
    darks = [entry_of("dark", 60000 + day, shape=[int(rng.choice([32, 64, 128]))] * 2) for day in range(0, 80, 2)]
    calibrations = Calibrations([dark | {"path": dark["id"]} for dark in darks])
    for day, side in itertools.product(range(-3, 84), (48, 64)):
        name = calibrations.dark(entry_of("science", mjd := 60000.1 + day, shape=[side, side]))
        large = [dark for dark in darks if dark["shape"][0] >= side]
        best = min(large, key=lambda dark: (dark["shape"][0] != side, abs(dark["mjd"] - mjd)))
        assert [frame["path"] for frame in calibrations.masters[name]["frames"]] == [best["id"]]
    assert calibrations.dark(entry_of("science", 60000, shape=[256, 256])) is None


def test_a_summary_reads_a_frames_tables_only_when_it_goes_through_them(tmp_path):
    result = {"moons": 1, "peaks": [{"snr": 9.0}], "limits": []}
    receipt = {"signature": "new", "status": "ok", "message": "", "missing": [], "recipe": {}, "result": result}
    for key in ("a/detect", "b/detect"):
        write_json(tmp_path / ledger.receipt_path(key), receipt)
    briefs = brief_receipts({"a/detect": "new", "b/detect": "newer", "c/detect": "new"}, tmp_path)
    assert list(briefs) == ["a/detect"] and "recipe" not in briefs["a/detect"]
    brief = briefs["a/detect"]["result"]
    assert isinstance(brief["peaks"], StoredRows) and not brief["limits"]
    assert (brief["moons"], len(brief["peaks"]), list(brief["peaks"])) == (1, 1, result["peaks"])


def test_a_task_apart_gives_its_result_or_its_error_or_says_that_it_was_killed():
    assert apart(os.getpid) != os.getpid()
    with pytest.raises(ConfigError, match="no inputs"):
        apart(lambda: list_files([]))
    with pytest.raises(ChildProcessError):
        apart(lambda: os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.parametrize("sort_keys", [True, False])
def test_a_plan_of_a_newer_format_is_refused_in_any_order(tmp_path, sort_keys):
    write_text(
        tmp_path / ledger.PLAN, json.dumps({"jobs": [], "format_version": 99, "digest": "0"}, sort_keys=sort_keys)
    )
    with pytest.raises(ConfigError, match="newer dehalo"):
        check_format(tmp_path)
