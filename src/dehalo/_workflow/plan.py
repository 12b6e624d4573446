"""The inventory: from the input files and the config to the recipe of every job."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dehalo._config.settings import Config
from dehalo._errors import ConfigError
from dehalo._formats.atomic import read_json, to_json, write_json
from dehalo._formats.provenance import FORMAT_VERSION
from dehalo._inventory import grouping
from dehalo._inventory.describe import Describer, Entry, missing_facts
from dehalo._inventory.instruments import definition_files
from dehalo._inventory.listing import content_hash, list_files, short_hash, stamp, target_id
from dehalo._inventory.sheet import plain
from dehalo._workflow import ledger
from dehalo._workflow.digests import code_digest

HASHES = ledger.STATE / "hashes.json"
CAMPAIGN = "campaign"
ROW_KEYS = (
    "id",
    "path",
    "status",
    "message",
    "target",
    "epoch",
    "mjd",
    "scale_mas",
    "up_pa_deg",
    "kind",
    "instrument",
    "filter",
    "exposure_s",
    "wavelength_um",
    "extension",
    "plane",
)
# Not in a frame's recipe: they depend on the other frames, or change none of its products.
CAMPAIGN_KEYS = (
    "epoch",
    "status",
    "message",
    "excluded",
    "dither",
    "dark_setup",
    "bias_setup",
    "flat_setup",
    "date",
    "given",
)


def named_files(config: Config) -> list[str]:
    """The files, other than frames, that the config points to."""
    ephemeris = config["ephemeris"]
    files = [
        config["frame_sheet"],
        *(ephemeris.values() if isinstance(ephemeris, dict) else [ephemeris]),
        *config["calibration"].values(),
    ]
    return [path for path in files if isinstance(path, str)] + definition_files(config["instrument"]["files"])


def campaign_digest(config: Config) -> str:
    """Changes whenever the plan may. It opens no FITS file."""
    files = {path: stamp(path) for path in list_files(config["inputs"])}
    named = [
        stamp(path) if path in config["calibration"].values() else content_hash(path) for path in named_files(config)
    ]
    settings = {key: value for key, value in config.items() if key not in ("run", "out")}
    return ledger.signature(
        [
            settings,
            config["run"]["keep_intermediates"],
            files,
            named,
            [code_digest(rule) for rule in ("inventory", *ledger.RULES)],
        ]
    )


@dataclass
class Plan:
    """`rows` are the frames as frames.ecsv will list them. `recipes` are in the order of the workflow."""

    digest: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    recipes: dict[str, ledger.Recipe] = field(default_factory=dict)
    signatures: dict[str, str] = field(default_factory=dict)
    hashes: dict[str, Any] = field(default_factory=dict)

    def add(
        self,
        rule: str,
        name: str,
        *,
        settings: Any = None,
        inputs: Any = None,
        after: list[str] | None = None,
        pixels: int = 0,
    ) -> str:
        """`pixels` is the size of the job's data, which sets its memory and time."""
        key, earlier = ledger.job_key(rule, name), {key: self.signatures[key] for key in after or ()}
        recipe = {
            "code": code_digest(rule),
            "settings": settings or {},
            "inputs": inputs or {},
            "after": earlier,
            "pixels": pixels,
        }
        self.recipes[key], self.signatures[key] = json.loads(to_json(recipe)), ledger.signature(recipe)
        return key


class _Planner:
    def __init__(self, config: Config, root: Path) -> None:
        self.config, self.plan = config, Plan(campaign_digest(config))
        self._known = read_json(root / HASHES) or {}
        self._masters: dict[str, str] = {}

    def _remembered(self, path: str) -> str | None:
        before, digest = self._known.get(path, (None, None))
        return digest if before == stamp(path) else None

    def _file(self, path: str | None) -> dict[str, str] | None:
        if path and path not in self.plan.hashes:
            self.plan.hashes[path] = stamp(path), self._remembered(path) or content_hash(path)
        return {"path": path, "digest": self.plan.hashes[path][1]} if path else None

    def read_entries(self) -> list[Entry]:
        describer, entries = Describer(self.config), []
        for path in sorted(set(list_files(self.config["inputs"])) - set(named_files(self.config))):
            before, found = stamp(path), describer.describe(path, self._remembered(path))
            self.plan.hashes[path] = before, found[0].get("digest")
            entries += found
        self.plan.warnings += describer.sheet.warnings()
        return entries

    def _master(self, calibrations: grouping.Calibrations, name: str | None) -> dict[str, str] | None:
        if name is None:
            return None
        if name not in self._masters:
            master = calibrations.masters[name]
            needs = {role: self._master(calibrations, need) for role, need in master["needs"].items()}
            after = [self._masters[need] for need in master["needs"].values() if need]
            inputs = {"frames": master["frames"], **needs}
            self._masters[name] = self.plan.add(
                master["rule"], name, inputs=inputs, after=after, pixels=master["pixels"]
            )
        return {"path": f"masters/{name}.fits"}

    def _calibrations_for(
        self, entry: Entry, calibrations: grouping.Calibrations, sequence: list[Entry]
    ) -> tuple[dict[str, Any], list[str]]:
        """The part of a raw frame's recipe that names its masters and sky frames, and the jobs that make them."""
        given = self.config["calibration"]
        names = {
            "dark": None if given["dark"] else calibrations.dark(entry),
            "flat": None if given["flat"] else calibrations.flat(entry),
        }
        names["bad_pixels"] = None if given["bad_pixels"] else calibrations.bad_pixels(names["dark"], names["flat"])
        inputs: dict[str, Any] = {
            role: self._file(given[role]) or self._master(calibrations, name) for role, name in names.items()
        }
        setups = {"dark": entry["dark_setup"], "flat": entry["flat_setup"]}
        inputs["warnings"] = [
            f"no {role} matches its set-up ({setup}), so none was applied. Add {role}s to the inputs,"
            f" or set calibration.{role}"
            for role, setup in setups.items()
            if inputs[role] is None
        ]
        if given["sky"] and (entry["infrared"] or calibrations.sky(entry)):
            sky = calibrations.sky(entry)
            inputs |= {
                "sky": [grouping.pixels_of(frame) for frame in sky or grouping.dither_partners(entry, sequence)],
                "dithered": not sky,
            }
            inputs["warnings"] += (
                [] if inputs["sky"] else ["no sky subtracted: there are no sky frames and no other dithers"]
            )
        return inputs, [self._masters[name] for name in names.values() if name]

    def add_frames(self, entries: list[Entry], science: list[Entry]) -> None:
        config, calibrations = self.config, grouping.Calibrations(entries)
        given = config["calibration"]
        for entry in science:
            if entry["raw"] is None:  # an unknown camera: raw only if there is something to calibrate it with
                entry["raw"] = bool(
                    given["dark"]
                    or given["flat"]
                    or given["bad_pixels"]
                    or (entry["integer"] and entry["instrument"] in calibrations.instruments)
                )
            if not entry["raw"] and "saturation" not in entry["given"] and entry["instrument"] != "generic":
                entry["saturation"] = None  # the detector's level means nothing in reduced units

        def setup(entry: Entry) -> tuple[Any, ...]:
            return entry["epoch"], entry["raw"], entry["dark_setup"], entry["flat_setup"], *entry["shape"]

        sequences = grouping.group_by(science, setup)
        for entry in science:
            raw, after = (
                self._calibrations_for(entry, calibrations, sequences[setup(entry)]) if entry["raw"] else ({}, [])
            )
            maps = [
                self._file(given[key])
                for key in ("distortion_x", "distortion_y")
                if given[key] and (entry["raw"] or given["distort_reduced"])
            ]
            warnings = missing_facts(entry) + raw.pop("warnings", [])
            if not entry["raw"] and entry["instrument"] in calibrations.instruments:
                warnings.append(
                    "taken as already reduced, so no dark or flat was applied. If it is raw, set instrument.raw=true"
                )
            frame = {key: value for key, value in entry.items() if key not in CAMPAIGN_KEYS}
            self._add_chain(entry, {"frame": frame, "warnings": warnings, "distortion": maps, "sky": []} | raw, after)

    def _add_chain(self, entry: Entry, inputs: dict[str, Any], masters: list[str]) -> None:
        config, chain = self.config, dict[str, str]()
        source = {"path": entry["path"], "digest": entry["digest"]}
        steps = {
            "calibrate": (("calibrate",), ()),
            "core_fit": ((), ("calibrate",)),
            "deconvolve": (("deconvolve",), ("calibrate", "core_fit")),
            "detect": (("detect",), ("calibrate", "deconvolve")),
            "inject": (("deconvolve", "detect", "inject"), ("calibrate", "deconvolve")),
            "plot_frame": ((), ("calibrate", "deconvolve", "detect")),
        }
        for rule, (sections, earlier) in steps.items():
            if rule != "inject" or config["inject"]["enabled"]:
                chain[rule] = self.plan.add(
                    rule,
                    entry["id"],
                    settings={section: config[section] for section in sections},
                    inputs=source if earlier else inputs,
                    after=[chain[step] for step in earlier] or masters,
                    pixels=_pixels(entry),
                )

    def _ephemeris_of(self, target: str) -> str | None:
        given = self.config["ephemeris"]
        return (
            {plain(name): path for name, path in given.items()}.get(plain(target)) if isinstance(given, dict) else given
        )

    def add_target(self, target: str, frames: list[Entry]) -> None:
        config, plan, name, epochs = self.config, self.plan, target_id(target), []
        inputs = {"target": target, "ephemeris": self._file(self._ephemeris_of(target))}
        for epoch, members in grouping.group_by(frames, lambda entry: entry["epoch"]).items():
            detections, pixels = (
                [ledger.job_key("detect", entry["id"]) for entry in members],
                sum(map(_pixels, members)),
            )
            epochs.append(
                plan.add(
                    "combine_epoch",
                    epoch,
                    settings={"combine": config["combine"]},
                    inputs=inputs,
                    after=detections,
                    pixels=pixels,
                )
            )
            if len(members) > 1:
                plan.add("plot_epoch", epoch, after=[epochs[-1], *detections], pixels=_pixels(members[0]))
        orbits, after = config["orbits"], list(epochs)
        pixels = sum(min(plan.recipes[key]["pixels"], 8 * _pixels(frames[0])) for key in epochs)
        feasible = inputs["ephemeris"] is not None and len(epochs) >= orbits["min_epochs"]
        if feasible:
            linking = {key: value for key, value in orbits.items() if key not in ("search", "predict_mjd")}
            after.append(
                link := plan.add("link_orbits", name, settings={"orbits": linking}, inputs=inputs, after=epochs)
            )
            for part in range(orbits["search"]["jobs"] * orbits["search"]["enabled"]):
                settings = {"orbits": linking | {"search": orbits["search"]}}
                after.append(
                    plan.add(
                        "search_orbits",
                        f"{name}/part{part}",
                        settings=settings,
                        inputs=inputs | {"part": part},
                        after=[link, *epochs],
                        pixels=pixels,
                    )
                )
        fit = plan.add(
            "fit_orbits", name, settings={"orbits": orbits}, inputs=inputs, after=after, pixels=pixels * feasible
        )
        if feasible:
            plan.add("plot_target", name, after=[fit])


def _pixels(entry: Entry) -> int:
    return int(entry["shape"][0] * entry["shape"][1])


def check_format(root: Path) -> None:
    previous = read_json(root / ledger.PLAN)
    if previous and previous["format_version"] > FORMAT_VERSION:
        raise ConfigError(f"{root.resolve()}: written by a newer dehalo. Upgrade, or use another --out")


def make_plan(config: Config, root: Path) -> Plan:
    """Read the headers and plan every job. Nothing is written."""
    check_format(root)
    planner = _Planner(config, root)
    plan, entries = planner.plan, planner.read_entries()
    science = [entry for entry in entries if entry["status"] == "pending"]
    grouping.assign_epochs(science, config["epoch"])
    planner.add_frames(entries, science)
    targets = grouping.group_by(science, lambda entry: entry["target"])
    for target, frames in targets.items():
        planner.add_target(target, frames)
    names = {plain(target) for target in targets}
    for name in config["ephemeris"] if isinstance(config["ephemeris"], dict) else ():
        if plain(name) not in names:
            plan.warnings.append(f"ephemeris: no target is named '{name}'")
    plan.rows = [{key: entry[key] for key in ROW_KEYS} for entry in entries]
    everything = list(plan.recipes)
    inputs = {"inventory": short_hash(to_json([plan.rows, plan.warnings]), 20)}
    kept = {"keep_intermediates": config["run"]["keep_intermediates"]}
    plan.add(
        "report",
        CAMPAIGN,
        settings=kept,
        after=[plan.add("summarise", CAMPAIGN, inputs=inputs, after=everything), *everything],
    )
    return plan


def write_plan(plan: Plan, root: Path) -> None:
    """Write the recipes that changed, and retire the combined products that the new plan no longer has."""
    write_json(root / HASHES, plan.hashes)
    for key, recipe in plan.recipes.items():
        write_json(root / ledger.recipe_path(key), recipe)
    planned = read_json(root / ledger.STATE / "jobs.json") or []
    # A removed frame keeps its costly products, in case it comes back.
    for key in set(planned) - plan.recipes.keys():
        if ledger.rule_of(key) == "inject" or ledger.RULES[ledger.rule_of(key)].level > 1:
            for path in (*ledger.products_of(key), ledger.receipt_path(key)):
                (root / path).unlink(missing_ok=True)
            folder = root / ledger.folder_of(key)
            if ledger.folder_of(key) and folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
    write_json(root / ledger.STATE / "jobs.json", list(plan.recipes))
    summary = {"format_version": FORMAT_VERSION, "digest": plan.digest, "rows": plan.rows, "warnings": plan.warnings}
    write_json(root / ledger.PLAN, summary | {"jobs": list(plan.signatures.items())})
