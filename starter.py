"""The `duebook` command. PDF processes import this module again, so it loads nothing until it is run."""

import gc
import sys


def main() -> None:
    # Loading the libraries makes many objects and no garbage. At its defaults the collector takes a quarter of a start.
    gc.set_threshold(20_000, 5, 5)
    try:
        from cli.app import main as run
    except KeyboardInterrupt:
        sys.exit(130)
    code = run()
    gc.freeze()  # Python would search every object for garbage as it exits.
    sys.exit(code)


if __name__ == "__main__":
    main()
