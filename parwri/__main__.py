"""`python -m parwri`."""

import sys

from parwri.cli.main import main

sys.exit(main())
