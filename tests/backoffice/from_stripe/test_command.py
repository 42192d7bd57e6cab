"""The four steps, as a user types them."""

import asyncio
import json
import tomllib

import pytest

from cli.app import main


def test_the_proposal_is_a_billing_toml_and_the_rehearsal_lists_each_difference(shop, duebook, monkeypatch, tmp_path):
    for kind in ("euro_tiers", "metered", "downgraded", "cancelling", "upgraded_with_discount", "sepa"):
        shop.add(kind)
    shop.price("Setup", None, usd=50_000)
    shop.promotion_code("FIRST", shop.launch, restrictions={"first_time_transaction": True})
    code, out, err = duebook("--dry-run", "--map", "prod_editor=editor")
    proposed = tomllib.loads(out)
    assert (code, proposed["products"]["prod_seat"]["monthly"]["ISK"]) == (0, "1600")
    assert proposed["products"]["editor"]["monthly"]["USD"]["graduated"] == [
        {"up_to": 2, "each": "10.00", "flat": "5.00"},
        {"up_to": 10, "each": "8.125"},
        {"each": "6.00", "flat": "2.00"},
    ]
    assert proposed["coupons"]["SPRING"] == {"percent": "20%", "periods": 3, "max_uses": 60}
    assert proposed["tax"] == {"rates": [{"country": "DE", "name": "VAT", "rate": "19%"}]}
    for said in ("by SEPA Direct Debit", "sub_sepa", "one-time price", "only for some customers"):
        assert said in err
    assert "5 subscriptions of 5 customers can move, and 1 customer would stay at Stripe." in err

    (config := tmp_path / "billing.toml").write_text(out)
    monkeypatch.setenv("DUEBOOK_CONFIG", str(config))
    monkeypatch.setenv("DUEBOOK_HOME", str(tmp_path / "home"))
    code, out, _ = duebook("--rehearse", "--map", "prod_editor=editor", "--json")
    compared = [each for each in map(json.loads, out.splitlines()) if each["kind"] == "comparison"]
    assert {each["subscription"]: each.get("difference") for each in compared} == {
        **dict.fromkeys(("sub_euro_tiers", "sub_metered", "sub_downgraded", "sub_cancelling")),
        "sub_upgraded_with_discount": "The total differs by -2.13; the discount by +2.13.",
    }
    assert (code, shop.stripe.changes, shop.stripe.captured, (tmp_path / "home").exists()) == (1, [], [], False)


async def test_the_import_holds_and_the_cutover_releases(
    shop, duebook, temporal, temporal_server, monkeypatch, tmp_path
):
    for kind in ("plain", "renews_soon"):
        shop.add(kind)
    (config := tmp_path / "billing.toml").write_text('[products.prod_seat]\nname = "Seat"\nmonthly.USD = "15.00"')
    settings = {"DUEBOOK_CONFIG": config, "DUEBOOK_HOME": tmp_path, "TEMPORAL_ADDRESS": temporal_server.address}
    for name, value in (settings | {"TEMPORAL_NAMESPACE": temporal.namespace}).items():
        monkeypatch.setenv(name, str(value))
    code, out, _ = await asyncio.to_thread(duebook)
    assert (code, "2 subscriptions of 2 customers are copied and held." in out) == (0, True)
    assert (await temporal.get_workflow_handle("subscription/sub_plain").describe()).status.name == "RUNNING"
    code, out, _ = await asyncio.to_thread(duebook, "--cut-over")
    assert (code, out.splitlines()) == (
        1,
        [
            "These keep their customers at Stripe for now:",
            "  Its period ends within 24 h.",
            "    sub_renews_soon",
            "Moved 1 subscription of 1 customer.",
            "Left for later: 1 customer.",
        ],
    )
    code, out, _ = await asyncio.to_thread(duebook, "--cut-over", "--customer", "cus_renews_soon", "--margin", "2")
    assert (code, out) == (0, "Moved 1 subscription of 1 customer.\n")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--from stripe file.csv", "takes no file"),
        ("--from stripe --cut-over --dry-run", "separate steps"),
        ("--from stripe --map editor", "--map: expected"),
        ("--from stripe --dry-run", "DUEBOOK_STRIPE_API_KEY is not set"),
        ("--cut-over", "need --from stripe"),
    ],
)
def test_a_wrong_call_is_refused_before_anything_is_read(flags, said, capsys):
    assert (main(["import", *flags.split()]), said in capsys.readouterr().err) == (2, True)
