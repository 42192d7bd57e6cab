"""The templates, colour and logo of PDFs. They are stored in the books, so an issued invoice never changes."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from jinja2 import Environment

from adapters.templates.brand import LogoFile, ink_on, read_colour, read_logo
from adapters.templates.engine import environment
from adapters.templates.must_show import MUST_SHOW, TAX_IDS, TERMS, Part, SumNotShown, not_shown, refuse_gap
from adapters.templates.overrides import Templates, built_in, version_of
from duebook.errors import BadInput
from rules.documents import Document
from rules.policy import Policy

_TEMPLATE_OF = {"credit_note": "credit_note.html", "fees": "fee_invoice.html"}
_SHARED = ("lines.html", "page.html")
_STYLESHEETS = ("page.css", "custom.css")


@dataclass(frozen=True)
class Layout:
    """One version of them, which turns a document into HTML and CSS."""

    sources: dict[str, str]
    """Each template and stylesheet by its file's name, the `colour`, and any `logo` as a data: URL."""

    @cached_property
    def id(self) -> str:
        return version_of(self.sources)

    @cached_property
    def custom(self) -> tuple[str, ...]:
        """The names of the templates that differ from this release's, and `logo` if there is one."""
        ours = built_in("pdf")
        return tuple(name for name, source in self.sources.items() if name != "colour" and source != ours.get(name))

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"Layout({self.id})"

    def html(self, document: Document) -> str:
        html = self._filled(document)
        if self.custom and (missing := self._not_shown(document, html)):
            raise SumNotShown(missing[0].name)
        return html

    def _filled(self, document: Document) -> str:
        template = _compiled(self).get_template(_TEMPLATE_OF.get(document.kind, "invoice.html"))
        return template.render(document=document, seller=document.seller, buyer=document.buyer, bill=document.bill)

    def _not_shown(self, document: Document, html: str) -> list[Part[Any]]:
        sums = not_shown(MUST_SHOW, document.bill, lambda bill: self._filled(document.but(bill=bill)), html)
        terms = TAX_IDS if document.kind in _TEMPLATE_OF else (*TERMS, *TAX_IDS)
        return [*sums, *not_shown(terms, document, self._filled, html)]

    def check_fits(self, policy: Policy, folder: Path) -> None:
        """A BadInput unless it shows all that this policy's invoices may have. It was loaded from `folder`."""
        from adapters.templates.samples import ON_TERMS, TAXED_CREDIT_NOTES, WITH_EVERY_SUM

        templates = Templates("pdf", folder)
        for own, samples in (("invoice.html", (*WITH_EVERY_SUM, ON_TERMS)), ("credit_note.html", TAXED_CREDIT_NOTES)):
            with templates.locating_errors():
                missing = [gap for each in samples for gap in self._not_shown(each, self._filled(each))]
            suspects = [path for name, path in templates.overridden.items() if name in (own, *_SHARED)]
            refuse_gap(missing, policy, suspects)

    def css(self) -> str:
        return _css(self)


def load_layout(folder: Path | None, *, logo: Path | LogoFile | None = None, colour: str | None = None) -> Layout:
    """Our templates, overridden by the seller's in `folder`. A faulty template is a BadInput at once."""
    templates = Templates("pdf", folder)
    sources = templates.sources | {"colour": read_colour(colour)}
    if logo is not None:
        sources["logo"] = read_logo(logo).url
    layout = Layout(sources)
    if templates.overridden:
        _check_on_samples(layout, templates)
    return layout


@lru_cache(maxsize=16)
def _compiled(layout: Layout) -> Environment:
    jinja = environment(layout.sources)
    colour = layout.sources["colour"]
    jinja.globals.update(colour=colour, ink=ink_on(colour), logo=layout.sources.get("logo"))
    return jinja


@lru_cache(maxsize=4)
def _css(layout: Layout) -> str:
    return "\n".join(_compiled(layout).get_template(name).render() for name in _STYLESHEETS)


def _check_on_samples(layout: Layout, templates: Templates) -> None:
    import tinycss2  # type: ignore[import-untyped]

    from adapters.templates.samples import DOCUMENTS

    with templates.locating_errors():
        for document in DOCUMENTS:
            layout.html(document)
        for name, path in templates.overridden.items():
            if name.endswith(".css"):
                _check_css(path, tinycss2.parse_stylesheet(_compiled(layout).get_template(name).render()))


def _check_css(path: Path, rules: list[Any]) -> None:
    """WeasyPrint skips what it cannot parse, and the seller would never be told."""
    import tinycss2

    for rule in rules:
        if rule.type == "error":
            raise BadInput(f"{path}, line {rule.source_line}: this is not valid CSS ({rule.message.rstrip('.')}).")
        if rule.type in ("qualified-rule", "at-rule") and rule.content:
            _check_css(path, tinycss2.parse_blocks_contents(rule.content))
