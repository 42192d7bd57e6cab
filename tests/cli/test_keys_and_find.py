from hashlib import sha256

from adapters.command_inputs import Input, command_from, inputs_of
from duebook.commands import UpdateSubscription


async def test_a_key_is_printed_once_listed_and_revoked(shell, tmp_path):
    assert "duebook keys create" in (await shell("serve --port 0", code=2)).err
    ((key,),) = await shell.json("keys create ada --role support", "key")
    books = b"".join(file.read_bytes() for file in (tmp_path / "home").glob("books.db*"))
    assert sha256(key.encode()).hexdigest().encode() in books and key.encode() not in books
    await shell("keys create bob --role owner", code=2)
    await shell("keys create 'b b' --role read", code=2)
    await shell("keys revoke bob", code=1)
    await shell("keys revoke ada")
    assert "has had the name" in (await shell("keys create ADA --role admin", code=1)).err
    (listed,) = await shell.json("keys list")
    assert listed.keys() == {"name", "role", "created_at", "revoked_at"}
    await shell("serve --port 0", code=2)


async def test_a_customer_is_found_and_listed_by_metadata(shell, story):
    await story.subscribe(name="Acme Widgets", metadata={"order": "1,2"})
    await story.subscribe(subscription="birch", account="birch", email="bo@birch.test")
    await story.do("update_account", account="birch", metadata={"crm": "7"})
    assert (await shell("find ACME wid")).words[1:] == ["acme Acme Widgets name Acme Widgets"]
    assert await shell.json("find inv-000002", "kind", "account", "invoice") == [("invoice", "birch", "INV-000002")]
    assert "Nothing matches" in (await shell("find nobody")).err
    assert await shell.json("list --metadata order=1,2", "subscription", "metadata") == [("acme", {"order": "1,2"})]
    assert await shell.json("list accounts --metadata crm=7", "account") == [("birch",)]
    assert await shell.json("show --account birch", "metadata") == [({"crm": "7"},)]
    assert "Metadata order=1,2" in (await shell("show acme")).words


def test_each_use_of_the_metadata_flag_is_one_pair():
    given = {"subscription": "acme", "metadata": ["order=1,2", "old="]}
    command = command_from(UpdateSubscription, inputs_of(UpdateSubscription, Input), given)
    assert command.metadata == {"order": "1,2", "old": ""}
