"""What gateways have told of money that went back without Duebook sending it."""

from sqlmodel import Field, SQLModel

from models.columns import stored


class ReportedReversal(SQLModel, table=True):
    """One row for each refund or chargeback, however often and in whatever order it is told."""

    __tablename__ = "reported_reversals"

    gateway: str = Field(primary_key=True)
    id: str = Field(primary_key=True)
    charge: str | None = None
    """The attempt. None if the reversal was known to be undone before it was itself told of."""
    shares: dict[str, int] = stored(dict[str, int])
    """What it took from each invoice, by serial."""
    undone: bool = False
    """The dispute was won, or the refund failed."""
