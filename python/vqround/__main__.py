"""`python -m vqround`, for notebooks and schedulers whose PATH lacks the environment's commands."""

import sys

from .launcher import main

sys.exit(main())
