#!/usr/bin/env python3
"""The entry point that BIDS Apps have by convention. It is the same as the ``hmt-bids`` command."""

import sys

from hmt_bids.cli.scripts import hmt_bids

if __name__ == "__main__":
    sys.exit(hmt_bids())
