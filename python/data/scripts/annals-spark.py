#!/usr/bin/env python3
"""The file to give to spark-submit."""

import sys

from annals.submit import main

sys.exit(main())
