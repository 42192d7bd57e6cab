"""The `duebook` command."""
