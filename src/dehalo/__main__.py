import sys

from dehalo._cli.main import main

sys.exit(main())
