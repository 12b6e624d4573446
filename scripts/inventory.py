"""Rule inventory: read the headers, sort the frames, and write the recipe of every later job."""

import sys
from pathlib import Path

from dehalo._formats.atomic import read_json
from dehalo._workflow.plan import make_plan, write_plan

if __name__ == "__main__":
    write_plan(make_plan(read_json(sys.argv[1]), Path()), Path())
