"""How each frame of a campaign stands, from the plan and the receipts."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dehalo._workflow import ledger


def last_words(key: str, root: Path = Path()) -> str:
    """Why a job left no receipt, as far as its log says."""
    try:
        lines = (root / ledger.log_path(key)).read_text(errors="replace").strip().splitlines()
    except OSError:
        return "it never ran, as a job that it needs crashed"
    return lines[-1][:300] if lines else "it was killed, most likely for lack of memory or time"


def crash_message(key: str, root: Path = Path()) -> str:
    return f"{ledger.rule_of(key)} crashed: {last_words(key, root)}. The same command tries it again"


def frame_outcome(
    row: dict[str, Any], jobs: Mapping[str, str], receipts: Mapping[str, Any], root: Path = Path()
) -> dict[str, Any]:
    """A planned row with its status and figures. A job with no current receipt counts as crashed."""
    if row["status"] != "pending":
        return row
    figures: dict[str, Any] = {}
    for key in (key for rule in ledger.FRAME_CHAIN if (key := ledger.job_key(rule, row["id"])) in jobs):
        receipt = receipts.get(key)
        if receipt is None or receipt["status"] != "ok":
            message = crash_message(key, root) if receipt is None else receipt["message"]
            return row | {
                "status": "failed",
                "message": message,
                "log": ledger.log_path(key),
                "picture": bool((receipts.get(ledger.job_key("plot_frame", row["id"])) or {}).get("result")),
                "crashed": key if receipt is None else None,
            }
        figures |= receipt["result"] or {}
    warnings = figures["warnings"] + row.get("remarks", [])
    return row | figures | {"status": "ok", "message": "; ".join(warnings), "warnings": warnings}


def other_failures(jobs: Mapping[str, str], receipts: Mapping[str, Any], root: Path = Path()) -> list[dict[str, str]]:
    """The failed jobs of masters, epochs and targets."""
    failures = []
    for key in jobs:
        receipt, rule = receipts.get(key), ledger.rule_of(key)
        if (
            rule not in ledger.FRAME_CHAIN
            and ledger.RULES[rule].level < 4
            and (receipt is None or receipt["status"] != "ok")
        ):
            message = crash_message(key, root) if receipt is None else receipt["message"]
            failures.append({"name": ledger.name_of(key), "message": message, "log": ledger.log_path(key)})
    return failures
