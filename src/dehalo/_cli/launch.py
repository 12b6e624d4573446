"""Start Snakemake as a subprocess, and turn its chatter into a progress bar."""

from __future__ import annotations

import ctypes
import importlib.util
import os
import re
import signal
import subprocess
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path

from dehalo._cli.terminal import Progress
from dehalo._config.files import WORKFLOW
from dehalo._config.settings import Config
from dehalo._errors import ConfigError
from dehalo._formats.atomic import write_json
from dehalo._workflow import ledger

_STEPS = re.compile(r"(\d+) of (\d+) steps")
PR_SET_PDEATHSIG = 1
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


def _die_with_parent() -> None:
    """After kill -9 of the command, an orphaned Snakemake would race the next run."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def snakemake(config: Config, options: list[str]) -> tuple[int, list[str]]:
    """Run the workflow. Returns its exit status and the end of what it logged."""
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
    environment = dict(os.environ)
    if config["run"]["cache"]:
        Path(config["run"]["cache"]).mkdir(parents=True, exist_ok=True)
        environment["SNAKEMAKE_OUTPUT_CACHE"] = config["run"]["cache"]
        command += ["--cache"]
    progress, tail = Progress(), deque[str](maxlen=KEPT_LINES)
    with subprocess.Popen(
        command,
        cwd=root,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        preexec_fn=_die_with_parent,
    ) as process:
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            for line in process.stderr or ():
                tail.append(line.rstrip())
                if (steps := _STEPS.match(line)) and int(steps[2]) > 2:  # before the inventory there are two
                    progress.update(int(steps[1]), int(steps[2]))
            process.wait()
        except KeyboardInterrupt:
            # Ctrl-C reaches Snakemake too; a signal sent to this process alone does not.
            with suppress(subprocess.TimeoutExpired):
                process.communicate(timeout=1)
            process.send_signal(signal.SIGINT)
            process.communicate()
            raise
        finally:
            signal.signal(signal.SIGTERM, previous)
            progress.close()
    return process.returncode, list(tail)
