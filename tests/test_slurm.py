"""A small campaign through a real SLURM. `.ci/with-slurm` starts one."""

import os
import subprocess

import pytest
from support import dehalo_run, table, write_frame

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(not os.environ.get("DEHALO_TEST_SLURM"), reason="run it under .ci/with-slurm"),
]


def test_slurm_gives_the_local_tables_with_one_submission_per_frame(tmp_path):
    for minute in (0, 20):
        write_frame(tmp_path / "raw frames" / f"f{minute}.fits", minute=minute)
    (tmp_path / "raw frames" / "broken.fits").write_text("no")
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "config.yaml").write_text(
        "default-resources: {slurm_partition: site}\nslurm-no-account: true\nslurm-status-command:"
        " squeue\nslurm-init-seconds-before-status-checks: 3\n"
    )
    run, cluster = ("run", tmp_path / "raw frames", "--out"), tmp_path / "on the cluster"
    dehalo_run(*run, tmp_path / "local", status=1)
    dehalo_run(
        *run,
        cluster,
        "--profile",
        "slurm",
        status=1,
        env=os.environ | {"SNAKEMAKE_PROFILE": str(tmp_path / "site")},
        timeout=600,
    )
    for path in (tmp_path / "local").rglob("*.ecsv"):
        assert table(cluster / path.relative_to(tmp_path / "local")).pformat() == table(path).pformat()
    listed = subprocess.run(
        ["squeue", "--states=all", "--noheader", "--format=%P %T"], capture_output=True, text=True, check=True
    )
    assert listed.stdout.splitlines() == ["site COMPLETED"] * 3  # two frames, and their epoch
