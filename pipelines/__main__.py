"""The entry point of ``python -m pipelines``, which is the `surrogate` command."""

from soc_surrogate import bundled, command

if __name__ == "__main__":
    bundled.demote_current_folder()
    command.main()
