"""How the inventory, the planning and the summary grow with the number of frames.

One small frame is reduced. Its products then stand in for those of every other frame, which is linked to it.
"""

import argparse
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from common import measured, row

# isort: split
from astropy.io import fits

from dehalo._config.files import WORKFLOW
from dehalo._config.settings import resolve
from dehalo._formats.atomic import read_json, write_json
from dehalo._simulate.campaigns import moving_shots, write_sequence
from dehalo._simulate.optics import INFRARED
from dehalo._workflow import ledger

CAMERA, PER_EPOCH, PER_TARGET = replace(INFRARED, size=96, body_radius=10.0), 10, 100


def stand_in(model: Path, out: Path) -> None:
    """Give every planned job below the summary the receipt and the products of its like in the model campaign."""
    likes = {ledger.rule_of(key): key for key, _ in read_json(model / ledger.PLAN)["jobs"]}
    receipts = {rule: read_json(model / ledger.receipt_path(key)) for rule, key in likes.items()}
    for key, signature in read_json(out / ledger.PLAN)["jobs"]:
        if ledger.RULES[rule := ledger.rule_of(key)].level < 4:
            for source, target in zip(ledger.products_of(likes[rule]), ledger.products_of(key), strict=True):
                (out / target).parent.mkdir(parents=True, exist_ok=True)
                os.link(model / source, out / target)
            write_json(
                out / ledger.receipt_path(key),
                receipts[rule] | {"signature": signature, "recipe": read_json(out / ledger.recipe_path(key))},
            )


def one_size(folder: Path, count: int, keep: Path | None) -> None:
    raw, out = folder / f"raw{count}", folder / f"out{count}"
    raw.mkdir()
    image, header = fits.getdata(next((folder / "raw").iterdir()), header=True)
    del header["DATE-OBS"]
    for index in range(count):
        header.update(
            {
                "OBJECT": f"target {index // PER_TARGET}",
                "MJD-OBS": 60000 + index // PER_EPOCH + index % PER_EPOCH / 1440,
            }
        )
        fits.writeto(raw / f"f{index}.fits", image[:32, :32], header)
    write_json(out / "config.json", resolve(("benchmark", {"inputs": [raw], "out": out})))
    dry_run, scripts = ("-m", "dehalo", "run", raw, "--out", out, "--dry-run"), WORKFLOW / "scripts"
    costs = [measured(*dry_run), measured(scripts / "inventory.py", "config.json", cwd=out)]
    stand_in(folder / "model", out)
    costs += [measured(scripts / f"{rule}.py", "campaign", cwd=out) for rule in ("summarise", "report")]
    costs += [measured(*dry_run), measured(*dry_run[:-1], "--", "--dry-run", "--quiet")]
    if keep:
        shutil.copytree(out / "report", keep, dirs_exist_ok=True)
    row(count, *(f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in costs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=int, nargs="*", default=[500, 5000])
    parser.add_argument("--keep-report", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        write_sequence(Path(scratch), "model", CAMERA, 1, moving_shots(CAMERA, 1, [(300, 60)], count=2))
        measured("-m", "dehalo", "run", Path(scratch, "raw"), "--out", Path(scratch, "model"))
        row(
            "Frames",
            "Dry run, all new",
            "Inventory",
            "Summary",
            "Report",
            "Dry run, all done",
            "Snakemake's planning",
            header=True,
        )
        for frames in arguments.counts:
            one_size(Path(scratch), frames, arguments.keep_report)
