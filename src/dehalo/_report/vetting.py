"""The candidates of a campaign, ranked and explained for the vetting page."""

from __future__ import annotations

from dehalo._campaign.campaign import Campaign, Row
from dehalo._plots.sprites import MOST_TRACKS, PLANES, STAMP_FWHM, STAMP_PX

ORDER = ("moon", "ambiguous", "marginal")  # then the kinds that the pipeline is surer are no moon
SHOWN = "track mjd east_mas north_mas dmag snr false_alarm pipeline_kind flags verdict verdict_note"


def _why(track: Row, epoch: Row) -> str:
    level = f"S/N {track['snr']:.1f}, where a moon needs at least {epoch['threshold_snr']:.1f}"
    chance = f"noise makes one as strong in {track['false_alarm']:.1g} of such epochs"
    alone = f"{track['frames_detected']} of {track['frames']} frames show it by themselves"
    cause = track["note"] or "it passed every test of shape and motion"
    return f"{cause[0].upper()}{cause[1:]}. {level}; {chance}. {alone}."


def vetting_data(campaign: Campaign) -> Row:
    """A track with no place on the sky cannot take a verdict, and is left out."""
    candidates: list[Row] = [
        {key: track.get(key) for key in SHOWN.split()}
        | {"epoch": name, "why": _why(track, epoch)}
        | {"frames": published["snr"][track["track"] - 1] if published and track["track"] <= MOST_TRACKS else []}
        for name, epoch in campaign.epochs.items()
        for published in [campaign.published.get(name)]
        for track in epoch["moons"]
        if epoch["on_sky"]
    ]
    candidates.sort(key=lambda row: ((*ORDER, row["pipeline_kind"]).index(row["pipeline_kind"]), -row["snr"]))
    epochs = {
        name: {"target": epoch["target"], "frames": epoch["frame_ids"], "side_mas": STAMP_FWHM * epoch["width_mas"]}
        for name, epoch in campaign.epochs.items()
        if epoch["moons"]
    }
    return {
        "candidates": candidates,
        "epochs": epochs,
        "unmatched": campaign.unmatched,
        "planes": PLANES,
        "side": STAMP_PX,
    }
