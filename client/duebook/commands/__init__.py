"""Every command. One class serves Temporal, the client, the command line, HTTP and scenario files."""

# ruff: noqa: F403 (every command is public, so a list of them here could only fall behind)
from duebook.commands.account import *
from duebook.commands.base import *
from duebook.commands.controls import *
from duebook.commands.subscription import *
from duebook.commands.usage import *
