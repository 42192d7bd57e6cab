"""Every table, for migrations."""

from sqlmodel import SQLModel

from models import accounts, feed, invoices, outbox, payments, subscriptions, timing, usage

MODULES = (accounts, feed, invoices, outbox, payments, subscriptions, timing, usage)
metadata = SQLModel.metadata
