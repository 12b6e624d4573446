"""Rule combine_epoch: search the frames of one epoch together, along moving tracks."""

from dehalo._campaign.epochs import read_stars, read_views, star_velocity
from dehalo._combine.epoch import combine
from dehalo._combine.search import Settings
from dehalo._formats.epoch import write_empty_epoch, write_epoch
from dehalo._workflow.job import Job, run


def main(job: Job) -> dict | None:
    frames, stars = list(job.results("detect")), job.inputs["psf_stars"]
    views = read_views([frame for frame in frames if frame not in stars])
    if not views:
        write_empty_epoch(job.folder, job.provenance)
        return None
    settings, velocity = Settings(**job.settings["combine"]), star_velocity(job.inputs["ephemeris"], views)
    epoch = combine(views, settings, velocity, read_stars([frame for frame in frames if frame in stars]))
    return write_epoch(job.folder, epoch, job.inputs["target"], job.provenance)


if __name__ == "__main__":
    run(main)
