"""`python -m tmussels` is the `tmussels` command."""

from tmussels.cli import main

raise SystemExit(main())
