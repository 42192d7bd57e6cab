"""`duebook catalog`."""

from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer
from pydantic import TypeAdapter, ValidationError

from adapters import formats
from adapters.policy_check import faults_in
from adapters.policy_file import load_policy
from backoffice.reports.catalog import Catalog, CatalogPlan, CatalogProduct, SeatPrices, catalog_of
from cli.connections import open_resources, open_settings
from cli.output import AsJson, counted, option, print_json, print_table, say
from duebook.errors import BadInput
from duebook.fields import Currency, Cycle, describe
from rules.catalog import Counting
from rules.cycles import CYCLES
from rules.policy import Policy

_DEFAULT_FILE = Path("billing.toml")
_COUNTS: dict[Counting, str] = {
    "sum": "the month's sum",
    "max": "the month's highest quantity",
    "last": "the month's last quantity",
    "unique": "the month's distinct values",
}


def catalog(
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A billing.toml, in place of the books'.")] = None,
    check: Annotated[bool, typer.Option("--check", help="List all that is wrong in the file, by key.")] = False,
    currency: Annotated[str | None, option("CODE", "Only what is sold in this currency.")] = None,
    private: Annotated[bool, typer.Option("--private", help="Also the plans that only the seller may give.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show what is for sale, with its prices in each cycle and currency, or check a billing.toml."""
    if check:
        _check(file or open_settings().config or _DEFAULT_FILE, as_json)
        return
    try:
        currency = currency and TypeAdapter(Currency).validate_python(currency)
    except ValidationError as error:
        raise BadInput(f"--currency: {describe(error)}.") from None
    (print_json if as_json else _print)(catalog_of(_policy(file), currency=currency, private=private))


def _policy(file: Path | None) -> Policy:
    """Until there are books, the policy that a worker would start with."""
    settings = open_settings()
    if file or not (settings.database_url or (settings.home / "books.db").exists()):
        return load_policy(file or settings.config)
    with open_resources(settings) as resources:
        return resources.policy


def _check(file: Path, as_json: bool) -> None:
    faults = faults_in(file)
    if as_json:
        print_json({"file": file, "ok": not faults, "faults": faults})
    elif faults:
        say(f"{file} has {counted(len(faults), 'fault')}:", style="bad")
        for fault in faults:
            say(f"  {fault}.")
    else:
        policy = load_policy(file)
        sizes = {"plan": len(policy.plans), "product": len(policy.products), "coupon": len(policy.coupons)}
        sizes |= {"meter": len(policy.meters)} if policy.meters else {}
        say((f"{file} has no faults:", "good"), ", ".join(counted(size, name) for name, size in sizes.items()) + ".")
    raise typer.Exit(2 if faults else 0)


def _print(listed: Catalog) -> None:
    sections = [*map(_plan, listed.plans), *map(_product, listed.products)]
    for place, (title, remarks, rows) in enumerate(sections):
        if place:
            say("")
        say((title, "bold"), *chain.from_iterable(("·", remark) for remark in remarks if remark))
        print_table(("", "", "", ""), rows, indent=2)
    if listed.meters and sections:
        say("")
        say("Meters", style="bold")
        print_table(("", "", ""), ((each.id, each.name, _COUNTS[each.count]) for each in listed.meters), indent=2)
    if listed.credit_packages:
        say("")
        say("SMS credits", style="bold")
        sums = ((each.credits, code, price) for each in listed.credit_packages for code, price in each.price.items())
        print_table(("", "", ""), ((formats.number(count), *rest) for count, *rest in sums), indent=2)
    elif not sections:
        say("Nothing is for sale.")


_Section = tuple[str, list[str | None], list[tuple[str, ...]]]


def _plan(plan: CatalogPlan) -> _Section:
    trial = f"{plan.trial_days:g}-day trial" if plan.trial_days else None
    remarks = [
        f"{trial}, with a payment method" if plan.trial_needs_method else trial,
        f"features: {', '.join(plan.features)}" if plan.features else None,
        None if plan.public else "given by the seller only",
    ]
    seats = (row for product, prices in plan.seats.items() for row in _rows(product, _in_words(prices)))
    usage = (
        ("" if place else meter, code, "each month", price.text)
        for meter, prices in plan.usage.items()
        for place, (code, price) in enumerate(prices.items())
    )
    return f"Plan {plan.id}: {plan.name}", remarks, [*_rows("Base fee", plan.base_fee), *seats, *usage]


def _product(product: CatalogProduct) -> _Section:
    remarks = [
        f"at least {product.min:,}" if product.min > 1 else None,
        f"at most {product.max:,}" if product.max and not product.add_on else None,
        None if product.prices else "sold only with a plan",
    ]
    title = f"{'Add-on' if product.add_on else 'Product'} {product.id}: {product.name}"
    return title, remarks, list(_rows("", _in_words(product.prices)))


def _in_words(prices: SeatPrices) -> dict[str, dict[Cycle, str]]:
    return {code: {cycle: price.text for cycle, price in cycles.items()} for code, cycles in prices.items()}


def _rows(label: str, prices: Mapping[str, Mapping[Cycle, str]]) -> Iterator[tuple[str, ...]]:
    """A label and a currency are printed only where they change."""
    for code, cycles in prices.items():
        for place, cycle in enumerate(cycle for cycle in CYCLES if cycle in cycles):
            yield label, "" if place else code, cycle, cycles[cycle]
            label = ""
