"""Rule batch: the pending jobs of several frames, epochs or targets, one after another."""

import os
import sys

from dehalo._workflow.batch import run_batch

if __name__ == "__main__":
    os.chdir(sys.argv[2])
    run_batch(sys.argv[1])
