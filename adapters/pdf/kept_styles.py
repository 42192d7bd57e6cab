"""Pages that reuse the computed styles of an earlier page with the same elements. It runs in a render process.

A billing run's invoices differ mostly in their text, and styling is a quarter of WeasyPrint's work on one. Only our own
templates print in this way: they are tested to give the same bytes as without it, and a seller's CSS might not.
"""

import re
from functools import lru_cache
from typing import Any

import weasyprint

MAX_OUTLINES = 32
MAX_ELEMENTS = 250
"""A longer page shares most of its styles among its own rows."""
_UNSTYLED = {"alt", "content", "data-foot", "src"}
"""Attributes whose values no rule looks at."""
_INDENT = re.compile(r"(?<=>)\n\s*(?=<)")
"""Users' text has no line break, and ours break between tags only where a space would not show."""
_EMPTY = weasyprint.HTML(string="")


class OwnPage(weasyprint.HTML):  # type: ignore[misc]
    def __init__(self, string: str, **options: Any) -> None:
        super().__init__(string=_INDENT.sub("", string), **options)

    def render(self, font_config: Any, counter_style: None, color_profiles: None, **options: Any) -> Any:
        return _Document._render(self, font_config, counter_style, color_profiles, options)


class _Document(weasyprint.Document):  # type: ignore[misc]
    @classmethod
    def _build_layout_context(cls, html: OwnPage, fonts: Any, *more: Any) -> Any:
        elements = list(html.etree_element.iter())
        if len(elements) > MAX_ELEMENTS:
            return super()._build_layout_context(html, fonts, *more)
        kept = _styles_of(fonts, tuple(map(_outline, elements)))
        context = super()._build_layout_context(_EMPTY if kept else html, fonts, *more)
        styles = context.style_for.get_computed_styles()
        if kept:
            styles.update(((elements[place], pseudo), style) for place, pseudo, style in kept)
        else:
            kept += [(elements.index(element), pseudo, style) for (element, pseudo), style in styles.items()]
        return context


@lru_cache(maxsize=MAX_OUTLINES)
def _styles_of(fonts: Any, outline: tuple[Any, ...]) -> list[Any]:
    """Empty at first. Each stylesheet has its own `fonts`."""
    return []


def _outline(element: Any) -> tuple[Any, ...]:
    return element.tag, len(element), *(each for each in element.items() if each[0] not in _UNSTYLED)
