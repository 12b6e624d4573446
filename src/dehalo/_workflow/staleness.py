"""Which jobs must run, and why, from the receipts and products on disk alone."""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dehalo._formats.atomic import read_json, to_json
from dehalo._workflow import ledger
from dehalo._workflow.recipes import Plan

REDONE, NO_RECEIPT = "an earlier step is redone", "it has no current receipt"
_LENGTHS, _DECODER = re.compile(rb'{"bytes": ({.*?})'), json.JSONDecoder()


def _changes(old: Any, new: Any, path: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            change
            for key in sorted(old.keys() | new.keys())
            for change in _changes(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
        ]
    return [] if old == new else [path]


def _read_signed(path: str, wanted: str) -> bytes:
    """A receipt's text, if it has this signature. Its keys are sorted, so it need not be parsed."""
    try:
        with io.FileIO(path) as stream:
            text = stream.readall()
    except OSError:
        return b""
    end = f'"signature": "{wanted}", "status": '.encode()
    return text if text.endswith((end + b'"ok"}', end + b'"failed"}')) else b""


def has_signature(path: str, wanted: str) -> bool:
    return bool(_read_signed(path, wanted))


def read_whole(path: str, wanted: str) -> bytes:
    """A receipt's text, if it has this signature and lacks no input."""
    return text if b'"missing": [], "recipe"' in (text := _read_signed(path, wanted)) else b""


def is_whole(path: str, wanted: str) -> bool:
    return bool(read_whole(path, wanted))


def product_lengths(key: str, receipt: bytes = b"") -> list[int]:
    """In bytes, of each product of a job, as its receipt gives them. A length that it does not give is zero."""
    lengths = _DECODER.raw_decode(found[1].decode())[0] if (found := _LENGTHS.match(receipt)) else {}
    return [lengths.get(product.rpartition("/")[2], 0) for product in ledger.products_of(key)]


def has_products(key: str, root: Path | str, lengths: Sequence[int], intermediates: bool) -> bool:
    """Whether all are there, and none is shorter than its length, as after a copy that was cut off."""
    try:
        for product, length in zip(ledger.products_of(key), lengths, strict=True):
            dropped = not intermediates and product.rpartition("/")[2] in ledger.INTERMEDIATES
            if not dropped and os.stat(f"{root}/{product}").st_size < length:
                return False
    except OSError:
        return False
    return True


def is_done(key: str, wanted: str, root: Path, *, intermediates: bool) -> bool:
    """Whether the job ran the recipe with this signature, and its products are as it left them."""
    receipt = read_whole(f"{root}/{ledger.receipt_path(key)}", wanted)
    return bool(receipt) and has_products(key, root, product_lengths(key, receipt), intermediates)


def can_unshelve(key: str, wanted: str, root: Path) -> bool:
    """Whether a receipt that was set aside is right again, and nothing has touched its products since."""
    shelved = root / ledger.shelved_path(key)
    if (root / ledger.receipt_path(key)).exists() or not is_whole(str(shelved), wanted):
        return False
    products = [root / product for product in ledger.products_of(key)]
    return all(path.lstat().st_mtime_ns <= shelved.lstat().st_ctime_ns for path in products if path.exists())


def _what_changed(key: str, plan: Plan, root: Path) -> str:
    receipt = read_json(root / ledger.receipt_path(key)) or read_json(root / ledger.shelved_path(key))
    if not receipt:
        return "not done yet"
    if receipt["signature"] == plan.signatures[key]:
        return "it ran without some inputs"
    old, new = ledger.portable(receipt["recipe"]), ledger.portable(json.loads(to_json(plan.recipes[key])))
    if changed := _changes(old["settings"], new["settings"]):
        return f"setting changed: {', '.join(changed)}"
    if old["code"] != new["code"]:
        return "its code changed"
    if changed := _changes(old["inputs"], new["inputs"]):
        return "input changed: " + ", ".join(sorted({change.replace("digest", "content") for change in changed})[:3])
    return "its list of inputs changed" if old["after"].keys() != new["after"].keys() else REDONE


@dataclass(frozen=True)
class Standing:
    """Why each pending job would run, in the order of the workflow; and the jobs whose shelved receipt holds again."""

    reasons: dict[str, str]
    restored: list[str]


def pending(plan: Plan, root: Path, *, keep_intermediates: bool) -> dict[str, str]:
    """Why each pending job would run, down to the setting or input that changed."""
    reasons = examine(plan, root, keep_intermediates=keep_intermediates).reasons
    return {key: _what_changed(key, plan, root) if reason == NO_RECEIPT else reason for key, reason in reasons.items()}


def examine(
    plan: Plan, root: Path, *, keep_intermediates: bool, forced: Collection[str] = (), done: Mapping[str, str] = {}
) -> Standing:
    """It reads each receipt and looks at each product once. `forced` are names of rules or products.

    `done` has the signatures of jobs that need no second look.
    """
    reasons, shelved, folder = {}, [], str(root)
    for key, wanted in plan.signatures.items():
        if not forced and done.get(key) == wanted:
            continue
        receipt = read_whole(f"{folder}/{ledger.receipt_path(key)}", wanted)
        if not receipt and can_unshelve(key, wanted, root):
            receipt = (root / ledger.shelved_path(key)).read_bytes()
            shelved.append(key)
        if forced and any(name in forced for name in (ledger.rule_of(key), *ledger.products_of(key))):
            reasons[key] = "forced"
        elif not receipt:
            reasons[key] = NO_RECEIPT
        elif not has_products(key, folder, product_lengths(key, receipt), keep_intermediates):
            reasons[key] = "a product is missing or cut short"
    count = 0
    while count != (count := len(reasons)):
        for key, recipe in plan.recipes.items():
            if not reasons.keys().isdisjoint(recipe["after"].keys()):
                reasons.setdefault(key, REDONE)
        for key in [key for key in reasons if not keep_intermediates and ledger.rule_of(key) in ledger.FRAME_CHAIN]:
            for earlier in plan.recipes[key]["after"]:
                if not has_products(earlier, root, product_lengths(earlier), intermediates=True):
                    reasons.setdefault(earlier, "its product was dropped, and is needed again")
    ordered = {key: reasons[key] for key in plan.recipes if key in reasons}
    return Standing(ordered, [key for key in shelved if key not in reasons])
