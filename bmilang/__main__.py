"""``python -m bmilang`` is the ``bmilang`` command."""

from bmilang.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
