"""Who has used each coupon, and how often it has been used. A code is stored in lower case."""

from sqlalchemy import delete, text, update
from sqlmodel import Field, Session, SQLModel, col

from models.columns import account_id, big


class CouponCount(SQLModel, table=True):
    """Its row is the lock that keeps `max_uses`, which the buyers' own locks cannot."""

    __tablename__ = "coupons"

    code: str = Field(primary_key=True)
    uses: int = big()


class CouponUse(SQLModel, table=True):
    __tablename__ = "coupon_uses"

    account: str = account_id(primary_key=True)
    code: str = Field(primary_key=True)


_COUNT = text("""INSERT INTO coupons (code, uses) VALUES (:code, 1)
    ON CONFLICT (code) DO UPDATE SET uses = coupons.uses + 1 RETURNING uses""")


def add_use(session: Session, code: str, account: str) -> int:
    """Gives the number of uses with this one. The coupon stays locked until the commit."""
    session.add(CouponUse(account=account, code=code))
    return int(session.connection().execute(_COUNT, {"code": code}).scalar_one())


def remove_use(session: Session, code: str, account: str) -> None:
    session.exec(delete(CouponUse).filter_by(account=account, code=code))
    session.exec(update(CouponCount).filter_by(code=code).values(uses=col(CouponCount.uses) - 1))
