"""Comparing the plans that are on sale."""

from fastapi import APIRouter
from starlette.responses import Response

from billing.commands.expectations import OF_SUBSCRIPTION, values_of
from web.portal.carts import requested_subscription
from web.portal.request import Administrator
from web.portal.shelf import cycles_for, first_phase, plans_on_sale, products_in_cycle

router = APIRouter()


@router.get("/plans")
def plans(portal: Administrator) -> Response:
    policy, currency = portal.resources.policy, portal.account.currency
    phases = {name: first_phase(name, policy, currency) for name in plans_on_sale(policy, currency)}
    if not phases:
        return portal.redirect("seats", problem="No plan is on sale for your account.")
    with portal.reading() as tx:
        name, found = requested_subscription(tx, portal)
        live = found if found and not found.status.ended else None
        seen = values_of(tx, portal.account, live, OF_SUBSCRIPTION)
    if live:
        # A change of plan keeps the cycle, and a plan that was already chosen keeps its prices.
        cycles = [live.schedule.current.cycle]
        for held in (live.schedule.next, live.schedule.current):
            if held.plan and held.plan.id in phases:
                phases[held.plan.id] = held
    else:
        cycles = cycles_for(policy, currency, some=[phase.plan for phase in phases.values() if phase.plan])
    cycle = next((each for each in cycles if each == portal.values.get("cycle")), cycles[0])
    offers = [
        {
            "plan": phase.plan,
            "listed": policy.plans[plan],
            "usage": phase.usage,
            "products": products_in_cycle(policy, currency, phase, cycle),
        }
        for plan, phase in phases.items()
    ]
    features = list(dict.fromkeys(feature for plan in phases for feature in policy.plans[plan].features))
    shown = {"offers": offers, "features": features, "cycle": cycle, "offered_cycles": cycles}
    return portal.render("plans", name=name, subscription=live, seen=seen, **shown)
