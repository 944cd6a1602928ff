"""The `fedspn` script. It imports nothing itself, so that an early Ctrl-C is quiet too."""


def main() -> None:
    try:
        from services.common import collector

        collector.start_loading()
        from services.cli import main as command

        command.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
