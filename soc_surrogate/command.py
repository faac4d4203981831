"""The entry point of the `surrogate` command."""

from soc_surrogate import bundled


def main() -> None:
    """Start the command line from our `pipelines`, even if the user has a package of that name."""
    bundled.pin("pipelines")
    from pipelines import cli

    cli.main()
