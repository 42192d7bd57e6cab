"""Countries and states, by ISO 3166."""

# US military mail has these in place of a state: Americas, Europe and Pacific. ISO 3166-2 does not list them.
_MILITARY_POSTS = ("US-AA", "US-AE", "US-AP")


def country_code(country: str) -> str:
    import pycountry  # Slow to load, and many accounts have no address.

    if pycountry.countries.get(alpha_2=country) is None and country.upper() != "XK":  # Kosovo's is user-assigned.
        raise ValueError("expected a two-letter ISO 3166 country code, such as US or GB")
    return country.upper()


def state_code(country: str, state: str) -> str:
    """`tx` and `US-TX` both give `TX`."""
    import pycountry

    code = state.upper().removeprefix(f"{country}-")
    place = f"{country}-{code}"
    if place not in _MILITARY_POSTS and pycountry.subdivisions.get(code=place) is None:  # type: ignore[no-untyped-call]
        raise ValueError(f"expected the ISO 3166-2 code of a state of {country}, as TX is for Texas")
    return code


def regions_around(country: str, state: str | None) -> list[str]:
    """The state and each region that holds it, smallest first: `ES-TF`, then `ES-CN`."""
    import pycountry

    code, found = state and f"{country}-{state.upper().removeprefix(f'{country}-')}", []
    while code and code not in found:
        found.append(code)
        code = getattr(pycountry.subdivisions.get(code=code), "parent_code", None)  # type: ignore[no-untyped-call]
    return found
