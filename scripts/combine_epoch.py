"""Rule combine_epoch: search the frames of one epoch together, along moving tracks."""

from dehalo._campaign.epochs import read_views, star_velocity
from dehalo._combine.epoch import Settings, combine
from dehalo._formats.epoch import write_empty_epoch, write_epoch
from dehalo._workflow.job import Job, run


def main(job: Job) -> dict | None:
    views = read_views(list(job.results("detect")))
    if not views:
        write_empty_epoch(job.folder, job.provenance)
        return None
    epoch = combine(views, Settings(**job.settings["combine"]), star_velocity(job.inputs["ephemeris"], views))
    return write_epoch(job.folder, epoch, job.inputs["target"], job.provenance)


if __name__ == "__main__":
    run(main)
