"""Start Snakemake as a subprocess, and turn its chatter into a progress bar."""

from __future__ import annotations

import importlib.util
import os
import re
import signal
import subprocess
import sys
from collections import deque
from pathlib import Path

from dehalo._cli.terminal import Progress
from dehalo._config.files import WORKFLOW
from dehalo._config.settings import Config
from dehalo._errors import ConfigError
from dehalo._formats.atomic import write_json
from dehalo._workflow import ledger
from dehalo._workflow.environment import PLANNED
from dehalo._workflow.processes import FINISHED, die_with_parent, interrupt

_STEPS = re.compile(r"(\d+) of (\d+) steps")
KEPT_LINES = 200


def profile_arguments(profile: str) -> list[str]:
    """A shipped profile goes in as the workflow's, so that a site's own (SNAKEMAKE_PROFILE) still applies under it."""
    if profile == "slurm" and importlib.util.find_spec("snakemake_executor_plugin_slurm") is None:
        raise ConfigError("--profile slurm needs its plugin. Run: pip install snakemake-executor-plugin-slurm")
    if profile in ("local", "slurm"):
        return ["--workflow-profile", str(WORKFLOW / "profiles" / profile)]
    from snakemake.cli import get_appdirs

    places = [Path(), Path(get_appdirs().user_config_dir), Path(get_appdirs().site_config_dir)]
    if not (found := next((place / profile for place in places if (place / profile).exists()), None)):
        raise ConfigError(
            f"--profile {profile}: no such profile. Use local, slurm, or the folder of a Snakemake profile"
        )
    return ["--profile", str(found.resolve()), "--nolock", "--keep-going", "--rerun-incomplete"]


def _prepare_child() -> None:
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell ignores it in what it puts in the background


def snakemake(config: Config, options: list[str], jobs: int | None) -> tuple[int, list[str]]:
    """Run the workflow. Returns its exit status and the end of what it logged. `jobs` is None unless it is planned."""
    root = Path(config["out"])
    write_json(root / ledger.STATE / "config.json", config)
    command = [
        sys.executable,
        "-m",
        "snakemake",
        *options,
        "--snakefile",
        str(WORKFLOW / "Snakefile"),
        "--directory",
        str(root),
    ]
    command += ["--configfile", str(root / ledger.STATE / "config.json")]
    environment = dict(os.environ) | ({} if jobs is None else {PLANNED: "1"})
    if config["run"]["cache"]:
        Path(config["run"]["cache"]).mkdir(parents=True, exist_ok=True)
        environment["SNAKEMAKE_OUTPUT_CACHE"] = config["run"]["cache"]
        command += ["--cache"]
    progress, tail, finished = Progress(), deque[str](maxlen=KEPT_LINES), 0
    with subprocess.Popen(
        command,
        cwd=root,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        preexec_fn=_prepare_child,
    ) as process:
        try:
            for line in process.stderr or ():
                if jobs and line.startswith(FINISHED):
                    progress.update(finished := min(finished + 1, jobs), jobs)
                    continue
                tail.append(line.rstrip())
                if not finished and (steps := _STEPS.match(line)) and int(steps[2]) > 2:  # two before the inventory
                    progress.update(int(steps[1]), int(steps[2]))
            process.wait()
        except BaseException:
            interrupt(process)
            raise
        finally:
            progress.close()
    return process.returncode, list(tail)
