"""Rule plot_target: a target's orbits, for the report and for a paper."""

from dehalo._plots.orbits import draw_orbits
from dehalo._plots.paper import draw_orbit
from dehalo._workflow.job import Job, run


def main(job: Job) -> None:
    draw_orbits(job.folder / "orbits.png", job.results("fit_orbits").get(job.name))
    draw_orbit(job.folder / "orbit", job.results("fit_orbits").get(job.name))


if __name__ == "__main__":
    run(main)
