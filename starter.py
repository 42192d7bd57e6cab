"""The `duebook` command. PDF processes import this module again, so it loads nothing until it is run."""

import sys


def main() -> None:
    try:
        from cli.app import main as run
    except KeyboardInterrupt:
        sys.exit(130)
    sys.exit(run())


if __name__ == "__main__":
    main()
