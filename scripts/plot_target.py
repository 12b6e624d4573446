"""Rule plot_target: the report's picture of a target's orbits."""

from dehalo._plots.orbits import draw_orbits
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    draw_orbits(job.folder / "orbits.png", job.results("fit_orbits").get(job.name))


if __name__ == "__main__":
    run(main)
