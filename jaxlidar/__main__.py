"""`python -m jaxlidar` is the `jaxlidar` command."""

import sys

from jaxlidar.cli.main import main

sys.exit(main())
