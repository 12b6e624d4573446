"""Rule report: the static pages of the campaign."""

from dehalo._campaign.campaign import gather
from dehalo._report.pages import write_report
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    write_report(job.folder, gather(job), intermediates=job.settings["keep_intermediates"])


if __name__ == "__main__":
    run(main)
