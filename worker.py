"""`duebook worker`. PDF processes import this module again, so it loads nothing until it is run."""

import sys


def main() -> None:
    from cli.app import main as run

    sys.exit(run(["worker", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
