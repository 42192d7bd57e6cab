"""Work that nearly every test would repeat, and that none of them is about. Other processes still do all of it."""

import shutil
from contextlib import closing
from functools import cache, partial
from pathlib import Path

import pytest
from fastapi.utils import create_model_field
from jinja2 import Environment
from sqlalchemy import create_engine
from sqlalchemy.engine.default import DefaultDialect

from models.database import Database
from models.schema import make_ready, migrate


@pytest.fixture(scope="session", autouse=True)
def quick_new_books(tmp_path_factory):
    """Migrating takes longer than most tests, so new SQLite books start as a copy of books that were migrated once."""
    template = tmp_path_factory.mktemp("template") / "books.db"
    with closing(Database(f"sqlite:///{template}")) as database:
        migrate(database)

    def copy_then_make_ready(database):
        if database.embedded and not Path(database.place).exists():
            shutil.copyfile(template, database.place)
        make_ready(database)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("billing.resources.make_ready", copy_then_make_ready)
        yield


@pytest.fixture(scope="session", autouse=True)
def queries_compiled_once():
    """Each test's books have an engine of their own, and each engine would turn the same queries into SQL again."""
    sharing = partial(create_engine, execution_options={"compiled_cache": {}})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("models.database.create_engine", sharing)
        patch.setattr("sqlalchemy.create_engine", sharing)
        # The engine's dialect is a part of the cache's key.
        patch.setattr(DefaultDialect, "__eq__", lambda self, other: type(self) is type(other))
        patch.setattr(DefaultDialect, "__hash__", lambda self: hash(type(self)))
        yield


@pytest.fixture(scope="session", autouse=True)
def templates_compiled_once():
    """Each test's policy has Jinja environments of its own, and each would compile the same templates again."""
    compile_anew, compiled = Environment.compile, {}

    def compile_once(jinja, source, name=None, filename=None, raw=False, defer_init=False):
        arguments = (source, name, filename, raw, defer_init)
        if name is None:
            return compile_anew(jinja, *arguments)
        escapes = jinja.autoescape(name) if callable(jinja.autoescape) else jinja.autoescape
        key = (*arguments, escapes, type(jinja), jinja.finalize, jinja.lexer, *jinja.extensions, *jinja.filters)
        if key not in compiled:
            compiled[key] = compile_anew(jinja, *arguments)
        return compiled[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Environment, "compile", compile_once)
        yield


@pytest.fixture(scope="session", autouse=True)
def response_models_built_once():
    """Each test's server has routes of its own, and each route would build a serialiser for the same answers again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fastapi.routing.create_model_field", cache(create_model_field))
        yield


@pytest.fixture(autouse=True)
def unprinted_attachments(request):
    """A mail's documents go through their templates, and are printed only for a test that is marked `attachments`."""

    def unprinted(resources, document, _layout):
        resources.layout.html(document)
        return b"Mark the test with pytest.mark.attachments to get a PDF here."

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("attachments"):
            patch.setattr("billing.notices.outbox.pdf_of", unprinted)
        yield
