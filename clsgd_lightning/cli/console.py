"""How the command line ends on a mistake."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from clsgd_lightning.errors import UserError


@contextmanager
def exiting_on_mistakes() -> Iterator[None]:
    """A short message and a non-zero exit. CLSGD_TRACEBACK=1 brings the traceback back."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader left, as `head` does
        sys.exit(1)
    except (UserError, OSError) as error:
        if os.environ.get("CLSGD_TRACEBACK"):
            raise
        sys.exit(f"clsgd: {error}")
    except KeyboardInterrupt:
        print("clsgd: interrupted.", file=sys.stderr)
        sys.exit(130)
