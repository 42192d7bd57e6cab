"""The one search box."""

from fastapi import APIRouter
from starlette.responses import Response

from web.console.request import Reader

router = APIRouter()


@router.get("/")
def home(staff: Reader) -> Response:
    return staff.redirect(staff.path("search"))


@router.get("/search")
def search(staff: Reader) -> Response:
    return staff.render("search")
