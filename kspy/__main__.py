"""`python -m kspy`."""

from kspy.cli import main

raise SystemExit(main())
