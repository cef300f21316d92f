"""``python -m spl1``"""

import sys

from spl1._cli import main

sys.exit(main())
