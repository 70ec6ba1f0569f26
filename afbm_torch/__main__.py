import sys

from afbm_torch.cli import main

sys.exit(main())
